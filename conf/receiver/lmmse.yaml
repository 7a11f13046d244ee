# Linear MMSE channel estimate from the pilots, then decoding
defaults: [/common/receiver, _self_]

name: lmmse
_target_: unfold.receivers.presets.lmmse
links: [ofdm_uwb, ofdm_sparse, ofdm_grid, nr, wifi]
turbo_iterations: 1
variance: model  # of the estimate's error: from the model, or from a genie as in the papers
estimator: null  # on a grid, the _target_ of your own module in place of the LMMSE estimate
detector: lmmse  # on a grid: a name in conf/detectors.yaml, or the _target_ of your own module
