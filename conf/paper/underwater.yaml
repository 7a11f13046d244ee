# Matching pursuit and turbo equalization under water
title: Iterative single-carrier reception under water
source: >-
  R. A. Iltis, "Iterative Joint Decoding and Sparse Channel Estimation for Single-Carrier Modulation". The paper gives
  no sample sizes. Its Doppler spread is read here as the whole width between the half-power points, which is twice
  `link.doppler_spread_hz`.
overrides: link=sc_underwater
frames: {quick: 8192, full: 100000}
errors: {quick: 150, full: 2000}

figures:
  slow: &figure
    title: "Fig. 1: 0.05 Hz of spread, 0.05 m/s"
    overrides: link.doppler_spread_hz=0.025 link.velocity=0.05
    x: ebn0_db
    y: [ber]
    points: [3, 6, 9, 12]
    curves:
      uncoded MMSE: {overrides: link.coded=false receiver.turbo_iterations=1}
      uncoded zero forcing, known channel: {overrides: receiver=zero_forcing}
      uncoded MMSE, known channel: {overrides: receiver=mmse}
      1 iteration: {iteration: 1}
      4 iterations: {}
      known channel: {overrides: receiver=known_channel receiver.equalizer=mp_turbo}
  fast: {<<: *figure, title: "Fig. 2: 0.1 Hz of spread, 0.25 m/s", overrides: link.doppler_spread_hz=0.05}

claims:
  - text: Coding with four iterations gives a significant gain over uncoded MMSE (slower scenario, 9 dB)
    measure: {over: [at: [slow, uncoded MMSE, ber, 9], at: [slow, 4 iterations, ber, 9]]}
    unit: times
    at_least: 5
  - text: Iterating improves the BER (faster scenario, 3 dB)
    measure: {over: [at: [fast, 1 iteration, ber, 3], at: [fast, 4 iterations, ber, 3]]}
    unit: times
    at_least: 1
  - text: The faster scenario needs 9 dB for BER 1e-3
    measure: {crossing: [fast, 4 iterations, ber, 0.001]}
    unit: dB
    at_least: 8.5
    at_most: 9.5
  - text: The faster scenario is worse than the slower (6 dB)
    measure: {over: [at: [fast, 4 iterations, ber, 6], at: [slow, 4 iterations, ber, 6]]}
    unit: times
    at_least: 1
  - text: Zero forcing is poor in Rayleigh fading beside MMSE (9 dB)
    measure: {over: [at: [slow, "uncoded zero forcing, known channel", ber, 9], at: [slow, "uncoded MMSE, known channel", ber, 9]]}
    unit: times
    at_least: 2
  - text: Matching pursuit is robust; it stays near the known channel in the faster scenario (BER 1e-2)
    measure: {minus: [crossing: [fast, 4 iterations, ber, 0.01], crossing: [fast, known channel, ber, 0.01]]}
    unit: dB
    at_most: 1
