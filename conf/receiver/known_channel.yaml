# Decoding with the true channel (a bound)
defaults: [/common/receiver, _self_]

name: known_channel
_target_: unfold.receivers.presets.known_channel
links: [ofdm_uwb, ofdm_sparse, sc_uwb, sc_underwater, ofdm_doppler, ofdm_grid, nr]
equalizer: ${oc.select:paper.known_equalizer,ep}  # on single-carrier links; pbigamp and mp_turbo are weaker, and told only a block's mean taps
detector: lmmse  # on a grid: a name in conf/detectors.yaml, or the _target_ of your own module
