# EP with one learned denoiser for every channel, told neither the noise nor the channel's statistics
# The weights bring their own values for the keys that you do not set.
defaults: [/common/receiver, _self_]

name: ep_universal
_target_: unfold.receivers.single_carrier.ep_universal
links: [sc_uwb, sc_underwater]
share: []
layers: 5
damping: 0.7  # the weight of a new value, before training
doppler_search_hz: null  # the largest carrier offset looked for, on sc_underwater; null covers link.velocity
decoder:
  schedule: layered
