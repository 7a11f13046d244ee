# @package _global_
# Makes the shipped weights for gamp with 96 pilots
defaults:
  - override /link: ofdm_uwb
  - override /receiver: gamp_trained

link:
  pilots: 96
receiver:
  turbo_iterations: 20
ebn0_db: [7.5, 14.0]
trainer:
  from_scratch: true
  steps: 300
  batch_size: 4
  learning_rate: 0.025
  turbo_iterations: 4
  decoder_iterations: 12
  validate_every: 100
  validation_frames: 512
  validation_ebn0_db: [7.5, 20.0]
