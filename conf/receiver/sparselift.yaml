# Convex blind deconvolution; it switches the link to precoded, low-rate frames
defaults: [/common/receiver, _self_]

name: sparselift
_target_: unfold.receivers.single_carrier.sparselift
links: [sc_uwb]
turbo_iterations: 1
penalty: 0.5  # in deviations of the matched-filtered noise
steps: 30  # solver steps for each of six falling penalties
needs:  # the link's defaults with this receiver
  precoded_symbols: 32
  spectral_efficiency: 0.125
