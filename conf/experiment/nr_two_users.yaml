# @package _global_
# The two-user 5G uplink on which NVlabs/neural_rx publishes its block error rates
defaults:
  - override /link: nr

link:
  prbs: 132
  mcs: 14
  users: 2
  rnti: 1  # both users share it there
  antennas: 4
  carrier_hz: 2140000000.0
  profile: [TDL-B100, TDL-C300]
  doppler_hz: [400.0, 100.0]
  random_doppler: true
paper:
  ebn0_db: [0, 1, 2, 3]
  refit: false  # the receivers compared here give only bits
