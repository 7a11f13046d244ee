# @package _global_
# Convolutionally coded OFDM packets over time-varying Rayleigh channels
defaults:
  - /common/files
  - _self_
  - override /receiver: em_kalman

link:
  name: ofdm_doppler
  _target_: unfold.links.presets.ofdm_doppler
  subcarriers: 64
  prefix: null  # one less than taps
  ofdm_symbols: 10  # in a packet
  qam: 4
  pilots: 16  # in the first OFDM symbol only
  generators: [7, 5]  # octal
  feedback: 7  # octal; null for a code that is not recursive
  puncturing: [1]
  outer_code: false  # a regular LDPC code of rate 1/2; code_file gives your own
  outer_codewords: 10  # interleaved into one frame
  layout_seed: 0  # draws the outer code, the interleavers and the pilots
  taps: 16
  decay: 0.2  # the power profile is exp(-decay * lag)
  doppler: 0.04  # the largest Doppler shift times the OFDM symbol's period
  fading: ar1  # or jakes
paper:
  decoder_iterations: 20  # of the outer code
  ebn0_db: [6, 10, 14]
  turbo_iterations: 4  # decodings of each OFDM symbol: one, and three iterations
