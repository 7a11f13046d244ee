# Joint channel estimation and equalization by parametric bilinear GAMP
defaults: [/common/receiver, _self_]

name: pbigamp
_target_: unfold.receivers.single_carrier.pbigamp
links: [sc_uwb, sc_underwater]
prior: ${oc.select:paper.prior,2GM-ind}  # G-iid, 2GM-iid, 2GM-EM, 3GM-EM, G-ind, 2GM-ind or 2GM-nnd
layers: 20
damping: null  # the weight of a new value: 0.6, or less where pilots are scarce
start: pilots  # or zero
measure_noise: true  # count what the model leaves out as noise
warm_start: false  # keep the messages between turbo iterations
doppler_search_hz: null  # the largest carrier offset looked for, on sc_underwater; null covers link.velocity
