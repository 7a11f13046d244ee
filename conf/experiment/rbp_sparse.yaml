# @package _global_
# Makes the shipped weights for rbp
defaults:
  - override /link: ofdm_sparse
  - override /receiver: rbp_trained

snr_db: [16.5, 18.5]
trainer:
  from_scratch: true
  steps: 60
  batch_size: 2
  learning_rate: 0.02
  validate_every: 30
  validation_frames: 128
  validation_ebn0_db: [11.7]
