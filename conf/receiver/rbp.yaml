# Joint channel estimation and decoding by relaxed belief propagation
defaults: [/common/receiver, _self_]

name: rbp
_target_: unfold.receivers.ofdm.rbp
links: [ofdm_sparse, ofdm_uwb]
layers: 15
start: ${oc.select:paper.start,zero}  # zero, the paper's; or pilots, which runs GAMP on them first, as always on a grid
noise_floor: 0.0  # the least noise variance assumed, over the squared half distance between points
damping: 1.0  # the weight of a new value
guard: clip  # against negative precisions: clip each, or floor their sum
tolerance: 0.01  # the taps' squared change, relative to their variance, that ends a pass
