# Channel tracking by an EM-based Kalman filter, with BCJR decoding
defaults: [/common/receiver, _self_]

name: em_kalman
_target_: unfold.receivers.presets.em_kalman
links: [ofdm_doppler]
feedback_mix: 0.0  # 0 is the paper's extrinsic feedback, 1 is posterior feedback
noise_smoothing: null  # track the noise variance, keeping this share of the old value
channel_error: 0.0  # the share of the estimate's variance that the demapper is told
inner_rule: max-log  # or log-map
serial_iterations: 5  # between the inner and the outer code, if the link has one
