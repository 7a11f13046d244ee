# joint with trained weights: the shipped ones, which serve every grid, or checkpoint=PATH
# The weights bring their own values for the keys that you do not set.
defaults: [joint, _self_]

name: joint_trained
links: [ofdm_grid, nr]
share: []
denoiser: true
