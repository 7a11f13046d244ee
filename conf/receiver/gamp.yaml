# Joint channel estimation and decoding by GAMP
defaults: [/common/receiver, _self_]

name: gamp
_target_: unfold.receivers.ofdm.gamp
links: [ofdm_uwb, ofdm_sparse]
layers: 15  # GAMP iterations per equalizer iteration
equalizer_iterations: 5  # rounds of GAMP and the Markov chain, per turbo iteration
markov: ${oc.select:paper.markov,true}  # the chain on tap states; off where taps are independent
start: ${oc.select:paper.start,zero}  # zero, the paper's; or pilots, which runs GAMP on them first, as always on a grid
noise_floor: 0.0  # the least noise variance assumed, over the squared half distance between points
damping: 1.0  # the weight of a new value
guard: clip  # against negative precisions: clip each, or floor their sum
cavity: 0.0  # the demapper's gains: 0 is the paper's estimate, 1 the Onsager-corrected one
warm_start: false  # keep GAMP's state between turbo iterations
prior_update: round  # run the Markov chain after each round, or each layer
tolerance: 0.01  # the taps' squared change, relative to their variance, that ends a round
