# MMSE channel estimate from the pilots and the true support (a genie)
defaults: [/common/receiver, _self_]

name: support_genie
_target_: unfold.receivers.presets.support_genie
links: [ofdm_sparse]
turbo_iterations: 1
