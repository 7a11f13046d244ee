# MMSE channel estimate from the true symbols and support (a bound)
defaults: [/common/receiver, _self_]

name: bit_support_genie
_target_: unfold.receivers.presets.bit_support_genie
links: [ofdm_sparse]
turbo_iterations: 1
