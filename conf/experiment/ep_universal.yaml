# @package _global_
# Makes the shipped weights for ep_universal, from made-up channels alone
defaults:
  - override /link: sc_uwb
  - override /receiver: ep_universal

link:
  environment: made_up
receiver:
  learn: [damping, onsager, variance, llr, feedback, prior]
ebn0_db: [5.0, 8.0]
trainer:
  from_scratch: true
  denoiser_steps: 6000
  steps: 160
  batch_size: 16
  learning_rate: 0.002
  decoder_iterations: 8
  validate_every: 80
  validation_frames: 512
  variants:
    - link: {block_length: 256, taps: 24, pilots: 24, qam: 64}
      ebn0_db: [8.0, 14.0]
