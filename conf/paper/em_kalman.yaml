# An EM-based Kalman receiver for coded OFDM over time-varying channels
title: EM-Kalman tracking for coded OFDM
source: >-
  G. A. Al-Rawi, T. Y. Al-Naffouri, A. Bahai and J. Cioffi, "An Iterative Receiver for Coded OFDM Systems Over
  Time-Varying Wireless Channels". The paper gives no sample sizes. Its known-channel frames have no pilots. Fig. 5
  shows the error relative to each response's energy. The posterior-feedback curves are not in the paper. The
  tracker estimates the noise variance by (14), with a weight of 0.7 that the paper leaves open.
overrides: link=ofdm_doppler
receiver_overrides: receiver.noise_smoothing=0.7  # for the curves that keep the link's own receiver
frames: {quick: 1024, full: 50000}
errors: {quick: 300, full: 3000}

figures:
  qam4:
    title: "Figs. 4 and 5: 4-QAM"
    x: ebn0_db
    y: [ber, nmse_db]
    points: [6, 10, 14, 18]
    curves:
      1 %, no iteration: {overrides: link.doppler=0.01 receiver.turbo_iterations=1}
      1 %, 3 iterations: {overrides: link.doppler=0.01}
      4 %, no iteration: {overrides: receiver.turbo_iterations=1}
      4 %, 3 iterations: {}
      known channel: &known {overrides: receiver=known_channel link.pilots=0}
  qam16:
    title: "Figs. 4 and 5: 16-QAM"
    overrides: link.qam=16
    x: ebn0_db
    y: [ber, nmse_db]
    points: [6, 10, 14, 18, 22]
    curves:
      1 %, no iteration: {overrides: link.doppler=0.01 receiver.turbo_iterations=1}
      1 %, 3 iterations: {overrides: link.doppler=0.01}
      2 %, no iteration: {overrides: link.doppler=0.02 receiver.turbo_iterations=1}
      2 %, 3 iterations: {overrides: link.doppler=0.02}
      2 %, 3 iterations, posterior feedback: {overrides: link.doppler=0.02 receiver.feedback_mix=1}
      known channel: *known
  close:
    title: More frames for the points of two close claims
    overrides: link.qam=16
    x: ebn0_db
    y: []
    frames: {quick: 8192, full: 200000}
    errors: {quick: 4096, full: 50000}
    curves:
      1 %, no iteration: {overrides: link.doppler=0.01 receiver.turbo_iterations=1, points: [10]}
      1 %, 3 iterations: {overrides: link.doppler=0.01, points: [10]}
      2 %, no iteration: {overrides: link.doppler=0.02 receiver.turbo_iterations=1, points: [18]}
      2 %, 3 iterations: {overrides: link.doppler=0.02, points: [18]}
  outer:
    title: "Figs. 6 and 7: with the outer LDPC code"
    overrides: link.outer_code=true
    x: ebn0_db
    y: [ber, turbo_iterations, decoder_iterations]
    points: [10, 12, 14, 16, 18, 22]
    frames: {quick: 96, full: 5000}
    errors: {quick: 30, full: 200}
    curves:
      4-QAM, 4 %: {points: [6, 7, 8, 9, 10, 12]}
      16-QAM, 2 %: {overrides: link.qam=16 link.doppler=0.02}
      16-QAM, 2 %, posterior feedback:
        {overrides: link.qam=16 link.doppler=0.02 receiver.feedback_mix=1, points: [8, 9, 10, 11, 12, 14]}

claims:
  - text: Three iterations improve 4-QAM significantly (4 %, 10 dB)
    measure: {over: [at: [qam4, "4 %, no iteration", ber, 10], at: [qam4, "4 %, 3 iterations", ber, 10]]}
    unit: times
    at_least: 2
  - text: 4-QAM has no significant floor at 4 % (BER at 10 dB over BER at 14 dB)
    measure: {over: [at: [qam4, "4 %, 3 iterations", ber, 10], at: [qam4, "4 %, 3 iterations", ber, 14]]}
    unit: times
    at_least: 5
  - text: At low SNR, iterating makes 16-QAM worse (1 %, 10 dB)
    measure: {over: [at: [qam16, "1 %, 3 iterations", ber, 10], at: [qam16, "1 %, no iteration", ber, 10]]}
    unit: times
    at_least: 1
  - text: The channel estimate shows that divergence
    measure: {minus: [at: [qam16, "1 %, 3 iterations", nmse_db, 10], at: [qam16, "1 %, no iteration", nmse_db, 10]]}
    unit: dB
    at_least: 0
  - text: At high SNR, iterating improves 16-QAM significantly (2 %, 18 dB)
    measure: {over: [at: [qam16, "2 %, no iteration", ber, 18], at: [qam16, "2 %, 3 iterations", ber, 18]]}
    unit: times
    at_least: 2
    experiment: >-
      Iterating loses four times fewer frames, but a few frames diverge and rule the BER. Other tap profiles,
      Jakes fading, log-MAP decoding and other pilot layouts leave that so. With posterior feedback
      (receiver.feedback_mix=1) the BER is about ten times lower.
  - text: 16-QAM at 2 % still has a floor (FER at 22 dB, less the known channel's)
    measure: {minus: [at: [qam16, "2 %, 3 iterations", fer, 22], at: [qam16, known channel, fer, 22]]}
    at_least: 0.0001
  - text: The outer code removes it (frames of ten packets at 22 dB)
    measure: {at: [outer, "16-QAM, 2 %", fer, 22]}
    at_most: 0.01
  - text: Where the outer code works, one serial iteration is usually enough (18 dB)
    measure: {at: [outer, "16-QAM, 2 %", turbo_iterations, 18]}
    unit: of 5
    at_most: 2
  - text: And the LDPC decoder stops far short of its limit
    measure: {at: [outer, "16-QAM, 2 %", decoder_iterations, 18]}
    unit: of 20
    at_most: 5
