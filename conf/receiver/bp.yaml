# Demapping and belief propagation
defaults: [/common/receiver, _self_]

name: bp
_target_: unfold.receivers.presets.bp
links: [awgn]
