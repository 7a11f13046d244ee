# Soft decision feedback with a frequency-domain least-squares channel estimate
defaults: [/common/receiver, _self_]

name: fd_dfe
_target_: unfold.receivers.presets.fd_dfe
links: [sc_uwb]
feedback_mix: 1.0
