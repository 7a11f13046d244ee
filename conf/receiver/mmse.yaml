# Uncoded MMSE equalization with the true channel (a genie)
defaults: [/common/receiver, _self_]

name: mmse
_target_: unfold.receivers.single_carrier.mmse
links: [sc_underwater]
turbo_iterations: 1
needs:  # the link's defaults with this receiver
  coded: false
