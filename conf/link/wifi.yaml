# @package _global_
# 802.11a/g captures, for `unfold receive` only
defaults:
  - _self_
  - override /receiver: tracker

link:
  name: wifi
  _target_: unfold.links.presets.wifi
paper:
  ebn0_db: 0
  turbo_iterations: 6
