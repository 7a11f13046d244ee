# LASSO channel estimate from the pilots. On a grid Mallows' Cp picks the penalty, and elsewhere the truth (a genie)
defaults: [/common/receiver, _self_]

name: lasso
_target_: unfold.receivers.ofdm.lasso
links: [ofdm_uwb, ofdm_sparse]
turbo_iterations: 1
penalties: 24  # how many there are to pick from
steps: 25  # solver steps for each
