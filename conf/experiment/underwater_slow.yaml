# @package _global_
# The underwater paper's slower scenario: 0.05 Hz of spread, 0.05 m/s
defaults:
  - override /link: sc_underwater

link:
  doppler_spread_hz: 0.05
  velocity: 0.05
