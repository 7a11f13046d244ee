# Least squares at the pilots, linear interpolation and LMMSE detection, told the noise
defaults: [/common/receiver, _self_]

name: ls_lmmse
_target_: unfold.receivers.grid.ls_lmmse
links: [ofdm_grid, nr]
turbo_iterations: 1  # more iterate between the detector and the decoder
estimator: least_squares  # or the _target_ of your own module
detector: lmmse  # a name in conf/detectors.yaml, or the _target_ of your own module
pilot_group: ${oc.select:paper.pilot_group,null}  # [pilot symbols, pilots] averaged; null: as few as tell the streams apart
