# Uncoded zero-forcing equalization with the true channel (a genie)
defaults: [/common/receiver, _self_]

name: zero_forcing
_target_: unfold.receivers.single_carrier.zero_forcing
links: [sc_underwater]
turbo_iterations: 1
needs:  # the link's defaults with this receiver
  coded: false
