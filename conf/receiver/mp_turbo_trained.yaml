# mp_turbo with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [mp_turbo, _self_]

name: mp_turbo_trained
links: [sc_underwater, sc_uwb]
share: []
