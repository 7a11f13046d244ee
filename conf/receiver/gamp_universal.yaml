# GAMP with one learned denoiser for every channel, told neither the noise nor the channel's statistics
# The weights bring their own values for the keys that you do not set.
defaults: [/common/receiver, _self_]

name: gamp_universal
_target_: unfold.receivers.ofdm.gamp_universal
links: [ofdm_uwb, ofdm_sparse]
share: []
turbo_tolerance: 0.0
layers: 6
damping: 0.8  # the weight of a new value, before training
decoder:
  schedule: layered
