# @package _global_
# Cyclic-prefix single carrier over three fading acoustic rays, with Doppler
defaults:
  - /common/files
  - _self_
  - override /receiver: mp_turbo

link:
  name: sc_underwater
  _target_: unfold.links.presets.sc_underwater
  block_length: 1008
  pilots: 504
  qam: 4
  coded: ${oc.select:receiver.needs.coded,true}  # a regular code of rate 1/2
  layout_seed: 0  # draws the code, the interleaver and the pilots
  antennas: 1  # hydrophones, which share the delays and fade independently
  symbol_rate: 9600.0
  carrier_hz: 24000.0
  roll_off: 0.25
  taps: 240  # the channel's span, and the prefix
  delays_ms: [0.0, 17.2, 22.2]
  doppler_spread_hz: 0.1  # the paper's slower scenario has 0.05 here,
  velocity: 0.25  # and 0.05 m/s here
  fading: ar1  # the paper's; or jakes, which is far smoother within a block
  sound_speed: 1500.0
  impulse_inr_db: null  # snaps: their variance on a sample that is hit, over the noise's
  impulse_probability: 0.01  # the share of the samples that are hit
  impulse_length: 1  # in symbols
paper:
  ebn0_db: [3, 6, 9]
  turbo_iterations: 4
  prior: 2GM-iid  # a prior for each tap would give away the rays' delays
  known_equalizer: ep
