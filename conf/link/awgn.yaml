# @package _global_
# An LDPC code over white Gaussian noise
defaults:
  - _self_
  - override /receiver: bp

link:
  name: awgn
  _target_: unfold.links.standard_codes.awgn
  code_length: 1008
  rate: 0.5
  construction: irregular  # or regular, or nr: the 5G code
  code_file: null  # your parity-check matrix, in place of the three keys above
  code_format:
    lifting: null  # Z, for a base matrix without a header
    length: null  # n, for a DVB-style table of addresses
    variable: null  # which array of an .npz or .mat file
    transpose: null  # true if the file has its rows first
  qam: 2  # 2 is BPSK; or 4, 16, 64, 256
  layout_seed: 0  # draws the code and the interleaver
paper:
  ebn0_db: [1.0, 1.5, 2.0, 2.5]
  turbo_iterations: 1
