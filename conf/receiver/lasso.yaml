# Genie-tuned LASSO channel estimate from the pilots, then decoding (a genie)
defaults: [/common/receiver, _self_]

name: lasso
_target_: unfold.receivers.ofdm.lasso
links: [ofdm_uwb, ofdm_sparse]
turbo_iterations: 1
penalties: 24  # how many the genie chooses from
steps: 25  # solver steps for each
