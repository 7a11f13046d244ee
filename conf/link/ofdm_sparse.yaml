# @package _global_
# Coded OFDM over exactly sparse Rayleigh channels
defaults:
  - /common/files
  - _self_
  - override /receiver: rbp

link:
  name: ofdm_sparse
  _target_: unfold.links.presets.ofdm_sparse
  subcarriers: 1021
  qam: 64
  pilots: 256
  pilot_placement: uniform  # or random
  training_bits: 0
  training_values: random  # or ones
  spectral_efficiency: 3.0  # information bits per subcarrier; the code rate follows
  code_length: 10000  # rounded to whole OFDM symbols
  blocks: null  # OFDM symbols per codeword, in place of code_length
  interleave: true
  layout_seed: 0  # draws the code, the interleaver and the pilots
  taps: 256
  sparsity: 0.25  # the share of taps that are not zero
  half_power_delay: 64.0  # in taps
paper:
  snr_db: [16, 18, 20]
  turbo_iterations: 20
  markov: false
