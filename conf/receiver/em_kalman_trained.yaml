# em_kalman with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [em_kalman, _self_]

name: em_kalman_trained
links: [ofdm_doppler]
share: []
distinct_passes: 4
feedback_mix: 1.0
