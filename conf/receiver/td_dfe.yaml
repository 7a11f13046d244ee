# Soft decision feedback with a time-domain least-squares channel estimate
defaults: [/common/receiver, _self_]

name: td_dfe
_target_: unfold.receivers.single_carrier.td_dfe
links: [sc_uwb]
feedback_mix: 1.0
