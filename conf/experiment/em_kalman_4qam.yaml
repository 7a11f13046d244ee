# @package _global_
# Makes the shipped weights for em_kalman
defaults:
  - override /link: ofdm_doppler
  - override /receiver: em_kalman_trained

ebn0_db: [7.0, 12.0]
trainer:
  from_scratch: true
  steps: 60
  batch_size: 64
  learning_rate: 0.05
  turbo_iterations: 4
  validate_every: 20
  validation_frames: 2048
  validation_ebn0_db: [9.0]
  select: ber
