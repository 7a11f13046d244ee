# @package link
code_file: null  # your parity-check matrix; it then sets the spectral efficiency
code_format:
  lifting: null  # Z, for a base matrix without a header
  length: null  # n, for a DVB-style table of addresses
  variable: null  # which array of an .npz or .mat file
  transpose: null  # true if the file has its rows first
channel_file: null  # your impulse responses, one a row
channel_format:
  variable: null  # which array of an .npz or .mat file
  columns: auto  # how real columns pair up: real, interleaved or split
  transpose: false  # true if each column is a response
  scaling: each  # unit energy for each response, or only in the mean
  hydrophones: null  # which of a uwa-channels or Watermark file, counted from 0; null is the first link.antennas
