# Soft decision feedback with a frequency-domain least-squares channel estimate
defaults: [/common/receiver, _self_]

name: fd_dfe
_target_: unfold.receivers.single_carrier.fd_dfe
links: [sc_uwb]
feedback_mix: 1.0
fill_weak_bins: false  # true keeps the last estimate where the block's spectrum is weak, which is not the paper's
