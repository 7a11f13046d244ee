# @package _global_
# Coded OFDM over clustered ultra-wideband channels (IEEE 802.15.4a), or over your measured ones
defaults:
  - /common/files
  - _self_
  - override /receiver: gamp

link:
  name: ofdm_uwb
  _target_: unfold.links.presets.ofdm_uwb
  subcarriers: 1024
  qam: 16
  pilots: 224
  pilot_placement: random  # or uniform
  training_bits: 0
  training_values: ones  # or random
  spectral_efficiency: 2.0  # information bits per subcarrier; the code rate follows
  code_length: 10000  # rounded to whole OFDM symbols
  blocks: null  # OFDM symbols per codeword, in place of code_length
  interleave: true
  layout_seed: 0  # draws the code, the interleaver and the pilots
  taps: 256
  environment: CM6  # CM1, CM2, CM3, CM5 or CM6; or made_up, the wide family that the universal weights learn from
  bandwidth_mhz: 256.0
  precursor: 20
  roll_off: 0.5
  rays: null  # per cluster; null takes those within ten decay times
paper:
  ebn0_db: [8, 9, 10]
  turbo_iterations: 20
