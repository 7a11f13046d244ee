# @package _global_
# Single-carrier blocks with Chu pilots over Saleh-Valenzuela channels
defaults:
  - /common/files
  - _self_
  - override /receiver: pbigamp

link:
  name: sc_uwb
  _target_: unfold.links.presets.sc_uwb
  block_length: 512
  qam: 16
  pilots: 64
  guard: unique_word  # or zero
  guard_length: null  # one less than taps
  spectral_efficiency: ${oc.select:receiver.needs.spectral_efficiency,1.0}  # the code rate follows
  blocks: null  # per codeword; one, unless a code_file needs more
  precoded_symbols: ${oc.select:receiver.needs.precoded_symbols,null}  # for sparselift
  layout_seed: 0  # draws the code, the interleaver and the precoder
  antennas: 1  # they see the same rays, with phases of their own
  taps: 64
  environment: CM6  # CM1, CM2, CM3, CM5 or CM6; or made_up, the wide family that the universal weights learn from
  bandwidth_mhz: 64.0
  precursor: 4
  roll_off: 0.5
  rays: 100  # per cluster
  impulse_inr_db: null  # impulsive noise: its variance on a sample that is hit, over the noise's
  impulse_probability: 0.01  # the share of the samples that are hit
  impulse_length: 1  # in symbols
paper:
  ebn0_db: [6, 7, 8, 9]
  turbo_iterations: 20
