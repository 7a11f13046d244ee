# LMMSE channel estimate from the pilots, then iterative detection and decoding; told the noise and the covariance
defaults: [/common/receiver, _self_]

name: mmse_pic
_target_: unfold.receivers.grid.lmmse
links: [ofdm_grid, nr]
estimator: null  # the _target_ of your own module in place of the LMMSE estimate
detector: pic  # lmmse that also cancels its own posterior; or as for ls_lmmse
