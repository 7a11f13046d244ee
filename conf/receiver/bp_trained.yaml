# bp with trained weights: the shipped ones, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [bp, _self_]

name: bp_trained
links: [awgn]
