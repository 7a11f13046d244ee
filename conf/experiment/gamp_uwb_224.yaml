# @package _global_
# Makes the shipped weights for gamp with the paper's 224 pilots
defaults:
  - override /link: ofdm_uwb
  - override /receiver: gamp_trained

receiver:
  layers: 4
  turbo_iterations: 6
  decoder_limits: [15, 20]
  decoder:
    iterations: 30
ebn0_db: [8.25, 12.0]
trainer:
  from_scratch: true
  steps: 200
  batch_size: 4
  block_gradient_clip: 0.05
  decoder_iterations: 24
  validate_every: 100
  validation_frames: 1024
  validation_ebn0_db: [8.5]
