# pbigamp with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [pbigamp, _self_]

name: pbigamp_trained
links: [sc_uwb, sc_underwater]
share: []
layers: 6
warm_start: true
decoder:
  schedule: layered
