# Doppler search, matching pursuit and MMSE turbo equalization
defaults: [/common/receiver, _self_]

name: mp_turbo
_target_: unfold.receivers.single_carrier.mp_turbo
links: [sc_underwater, sc_uwb]
layers: 6  # taps that the pursuit picks
measure_noise: true  # count what those taps leave out as noise
feedback_mix: 1.0  # the estimators go by the posterior
doppler_search_hz: null  # the largest carrier offset looked for, on sc_underwater; null covers link.velocity
