# @package _global_
# Makes the shipped weights for bp
defaults:
  - override /link: awgn
  - override /receiver: bp_trained

receiver:
  decoder:
    weights: layer
ebn0_db: [1.5, 2.5]
trainer:
  from_scratch: true
  steps: 150
  batch_size: 64
  learning_rate: 0.01
  validate_every: 50
  validation_frames: 16384
  validation_ebn0_db: [2.0]
