# @package link
code_file: null  # your parity-check matrix; it then sets the spectral efficiency
channel_file: null  # your impulse responses, one a row
channel_format:
  variable: null  # which array of an .npz or .mat file
  columns: auto  # how real columns pair up: real, interleaved or split
  transpose: false  # true if each column is a response
  scaling: each  # unit energy for each response, or only in the mean
  hydrophones: null  # which of a uwa-channels or Watermark file, counted from 0; null is the first link.antennas
