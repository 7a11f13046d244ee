# gamp with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [gamp, _self_]

name: gamp_trained
links: [ofdm_uwb, ofdm_sparse]
share: []
turbo_iterations: 10
turbo_tolerance: 0.0
layers: 5
equalizer_iterations: 1
start: pilots
noise_floor: 0.3
damping: 0.8
guard: floor
cavity: 1.0
warm_start: true
decoder:
  schedule: layered
