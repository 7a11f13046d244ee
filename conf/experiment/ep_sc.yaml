# @package _global_
# Makes the shipped weights for ep
defaults:
  - override /link: sc_uwb
  - override /receiver: ep_trained

ebn0_db: [5.5, 8.0]
trainer:
  from_scratch: true
  steps: 200
  batch_size: 24
  turbo_iterations: 4
  decoder_iterations: 12
  validate_every: 50
  validation_frames: 2048
  validation_ebn0_db: [6.0]
