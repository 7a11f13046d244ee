# @package _global_
# The best gamp found without learning, against which the trained ones are measured
defaults:
  - override /receiver: gamp

receiver:
  start: pilots
  cavity: 1
  guard: floor
  damping: 0.8
  decoder:
    schedule: layered
