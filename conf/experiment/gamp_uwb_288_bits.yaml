# @package _global_
# Makes the shipped weights for gamp with 288 training bits and no pilots, the best layout found
defaults:
  - override /link: ofdm_uwb
  - override /receiver: gamp_trained

link:
  pilots: 0
  training_bits: 288
receiver:
  layers: 8
  damping: 0.7
  turbo_iterations: 20
ebn0_db: [6.8, 12.0]
trainer:
  from_scratch: true
  steps: 300
  batch_size: 4
  decoder_iterations: 16
  validate_every: 100
  validation_frames: 512
  validation_ebn0_db: [6.75, 20.0]
