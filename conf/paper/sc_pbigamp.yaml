# Bilinear AMP for single-carrier blocks
title: PBiGAMP for single-carrier blocks
source: >-
  P. Sun, Z. Wang and P. Schniter, "Joint Channel-Estimation and Equalization of Single-Carrier Systems via Bilinear
  AMP". The paper gives no sample sizes. Its plots against the turbo iteration are at 12 dB, where nearly every frame
  here decodes at once, so they are also made at 8 dB. Its known channel is PBiGAMP's, not the stronger default.
overrides: link=sc_uwb
frames: {quick: 256, full: 20000}
errors: {quick: 30, full: 200}

figures:
  uw_nmse: &nmse
    title: "Fig. 5: unique word"
    overrides: receiver.early_stop=false receiver.turbo_iterations=6
    x: ebn0_db
    y: [nmse_db]
    points: [6, 9, 12]
    frames: {quick: 64, full: 2000}
    curves: &unknown
      FD-DFE: &fd {overrides: receiver=fd_dfe}
      TD-DFE: &td {overrides: receiver=td_dfe}
      G-iid: &g_iid {overrides: receiver.prior=G-iid}
      G-ind: {overrides: receiver.prior=G-ind}
      2GM-EM: &em {overrides: receiver.prior=2GM-EM}
      3GM-EM: {overrides: receiver.prior=3GM-EM}
      2GM-iid: {overrides: receiver.prior=2GM-iid}
      2GM-ind: {}
      2GM-nnd: {overrides: receiver.prior=2GM-nnd}
  uw_ber: &ber
    title: "Fig. 6: unique word"
    x: ebn0_db
    y: [ber]
    points: [5, 6, 7, 8]
    curves: {<<: *unknown, known channel: {overrides: receiver=known_channel receiver.equalizer=pbigamp, points: [4, 5, 6, 7]}}
  close:
    title: More frames for the points of a close claim
    x: ebn0_db
    y: []
    points: [6, 7]
    frames: {quick: 1024, full: 40000}
    errors: {quick: 100, full: 800}
    curves: {unique word: {}, zero padding: {overrides: link.guard=zero}}
  uw_turns: &turns
    title: "Fig. 7: unique word, at Eb/N0 = 12 dB"
    overrides: ebn0_db=12
    x: iteration
    y: [ber]
    points: [1, 2, 3, 4, 6, 8, 12, 16, 20]
    curves: &few
      {FD-DFE: *fd, TD-DFE: *td, G-iid: *g_iid, 2GM-EM: *em, 2GM-ind: {}, known channel: {overrides: receiver=known_channel receiver.equalizer=pbigamp}}
  uw_turns_8: {<<: *turns, title: "Fig. 7 at Eb/N0 = 8 dB", overrides: ebn0_db=8}
  zp_nmse:
    <<: *nmse
    title: "Fig. 8: zero padding"
    overrides: receiver.early_stop=false receiver.turbo_iterations=6 link.guard=zero
  zp_ber: {<<: *ber, title: "Fig. 9: zero padding", overrides: link.guard=zero}
  zp_turns: {<<: *turns, title: "Fig. 10: zero padding, at Eb/N0 = 12 dB", overrides: ebn0_db=12 link.guard=zero}
  zp_turns_8: {<<: *turns, title: "Fig. 10 at Eb/N0 = 8 dB", overrides: ebn0_db=8 link.guard=zero}
  efficiency:
    title: "Fig. 11: zero padding, at SNR 12 dB"
    overrides: snr_db=12 link.guard=zero
    x: link.spectral_efficiency
    y: [ber]
    points: [1.25, 1.5, 1.75, 2]
    frames: {quick: 48, full: 2000}
    curves:
      <<: *few
      SparseLift, 32 symbols: {overrides: receiver=sparselift, points: [0.0625, 0.125, 0.25]}
      SparseLift, 64 symbols: {overrides: receiver=sparselift link.precoded_symbols=64, points: [0.125, 0.25, 0.5]}
      SparseLift, 16 symbols uncoded: {overrides: receiver=sparselift link.precoded_symbols=16, points: [0.125]}

claims:
  - text: TD-DFE's NMSE is significantly better than FD-DFE's (unique word, 9 dB)
    measure: {minus: [at: [uw_nmse, FD-DFE, nmse_db, 9], at: [uw_nmse, TD-DFE, nmse_db, 9]]}
    unit: dB
    at_least: 1
  - text: G-iid's NMSE is close to TD-DFE's
    measure: {minus: [at: [uw_nmse, TD-DFE, nmse_db, 12], at: [uw_nmse, G-iid, nmse_db, 12]]}
    unit: dB
    at_least: -1
    at_most: 1
  - text: NMSE improves from 2GM-iid to 2GM-ind to 2GM-nnd (12 dB; the least step)
    measure:
      falling:
        [at: [uw_nmse, 2GM-iid, nmse_db, 12], at: [uw_nmse, 2GM-ind, nmse_db, 12], at: [uw_nmse, 2GM-nnd, nmse_db, 12]]
    unit: dB
    at_least: 0
  - text: 3GM-EM's NMSE is better than 2GM-EM's
    measure: {minus: [at: [uw_nmse, 2GM-EM, nmse_db, 12], at: [uw_nmse, 3GM-EM, nmse_db, 12]]}
    unit: dB
    at_least: 0
  - text: 2GM-EM, with no training, has a better NMSE than G-ind
    measure: {minus: [at: [uw_nmse, G-ind, nmse_db, 12], at: [uw_nmse, 2GM-EM, nmse_db, 12]]}
    unit: dB
    at_least: 0
  - text: TD-DFE's BER is significantly better than FD-DFE's (7 dB)
    measure: {over: [at: [uw_ber, FD-DFE, ber, 7], at: [uw_ber, TD-DFE, ber, 7]]}
    unit: times
    at_least: 2
  - text: G-iid's BER is better than TD-DFE's (7 dB)
    measure: {over: [at: [uw_ber, TD-DFE, ber, 7], at: [uw_ber, G-iid, ber, 7]]}
    unit: times
    at_least: 1
  - text: 2GM-ind is significantly better than TD-DFE (BER 1e-2)
    measure: {minus: [crossing: [uw_ber, TD-DFE, ber, 0.01], &ind {crossing: [uw_ber, 2GM-ind, ber, 0.01]}]}
    unit: dB
    at_least: 0.5
  - text: It is not far from the known channel
    measure: {minus: [*ind, &uw_known {crossing: [uw_ber, known channel, ber, 0.01]}]}
    unit: dB
    at_most: 1.5
  - text: PBiGAMP has converged after four turbo iterations (8 dB; FER after 4 less FER after 20)
    measure: {minus: [at: [uw_turns_8, 2GM-ind, fer, 4], at: [uw_turns_8, 2GM-ind, fer, 20]]}
    at_most: 0.02
  - text: With the channel known, zero padding beats the unique word
    measure: {minus: [*uw_known, crossing: [zp_ber, known channel, ber, 0.01]]}
    unit: dB
    at_least: 0
  - text: It does for 2GM-ind too
    measure: {minus: [*ind, crossing: [zp_ber, 2GM-ind, ber, 0.01]]}
    unit: dB
    at_least: 0
  - text: And for TD-DFE (7 dB)
    measure: {over: [at: [uw_ber, TD-DFE, ber, 7], at: [zp_ber, TD-DFE, ber, 7]]}
    unit: times
    at_least: 1
  - text: SparseLift is much worse; at a sixth of the spectral efficiency it loses more frames
    measure: {minus: [at: [efficiency, "SparseLift, 32 symbols", fer, 0.25], at: [efficiency, 2GM-ind, fer, 1.5]]}
    unit: of FER
    at_least: 0
