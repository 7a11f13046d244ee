# A base station's MMSE-IRC: channel and interference covariance from the pilots, told neither noise nor statistics
defaults: [/common/receiver, _self_]

name: irc
_target_: unfold.receivers.irc.irc
links: [ofdm_grid, nr]
turbo_iterations: 1  # more iterate between the detector and the decoder
max_doppler: null  # as for joint
max_offset: 0.04  # likewise
estimator: sparse_bayesian  # or the _target_ of your own module
detector: lmmse  # a name in conf/detectors.yaml, or the _target_ of your own module
