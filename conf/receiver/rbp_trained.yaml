# rbp with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [rbp, _self_]

name: rbp_trained
links: [ofdm_sparse, ofdm_uwb]
share: []
turbo_iterations: 10
turbo_tolerance: 0.0
layers: 6
start: pilots
noise_floor: 0.3
damping: 0.8
guard: floor
decoder:
  schedule: layered
