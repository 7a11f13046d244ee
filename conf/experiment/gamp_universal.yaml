# @package _global_
# Makes the shipped weights for gamp_universal, from made-up channels alone
defaults:
  - override /link: ofdm_uwb
  - override /receiver: gamp_universal

link:
  environment: made_up
  pilots: 128
receiver:
  learn: [damping, onsager, variance, llr, feedback, prior]
ebn0_db: [8.0, 13.0]
trainer:
  from_scratch: true
  denoiser_steps: 6000
  steps: 120
  batch_size: 4
  learning_rate: 0.002
  decoder_iterations: 8
  validate_every: 60
  validation_frames: 96
  variants:
    - link: {subcarriers: 256, taps: 48, pilots: 24, qam: 64, spectral_efficiency: 3.0, code_length: 4000}
      ebn0_db: [10.0, 18.0]
