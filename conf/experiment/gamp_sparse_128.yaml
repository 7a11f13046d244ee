# @package _global_
# Makes the shipped weights for gamp on sparse channels with 128 pilots
defaults:
  - override /link: ofdm_sparse
  - override /receiver: gamp_trained

link:
  pilots: 128
receiver:
  layers: 5
  damping: 0.7
snr_db: [15.0, 20.0]
trainer:
  from_scratch: true
  steps: 200
  batch_size: 4
  validate_every: 100
  validation_frames: 384
  validation_ebn0_db: [11.0, 18.0]
