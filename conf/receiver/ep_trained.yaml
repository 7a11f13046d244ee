# ep with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [ep, _self_]

name: ep_trained
links: [sc_uwb, sc_underwater]
share: []
layers: 3
decoder:
  schedule: layered
