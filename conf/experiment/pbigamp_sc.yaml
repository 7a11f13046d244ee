# @package _global_
# Makes the shipped weights for pbigamp
defaults:
  - override /link: sc_uwb
  - override /receiver: pbigamp_trained

receiver:
  damping: 0.5
ebn0_db: [6.0, 9.0]
trainer:
  from_scratch: true
  steps: 300
  batch_size: 24
  turbo_iterations: 4
  decoder_iterations: 12
  validate_every: 100
  validation_frames: 2048
  validation_ebn0_db: [6.5]
