# @package _global_
# Makes the shipped weights for mp_turbo
defaults:
  - override /link: sc_underwater
  - override /receiver: mp_turbo_trained

ebn0_db: [1.0, 7.0]
trainer:
  from_scratch: true
  steps: 75
  batch_size: 24
  validation_frames: 2048
  validation_ebn0_db: [4.0]
