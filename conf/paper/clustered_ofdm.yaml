# GAMP for BICM-OFDM over clustered-sparse channels
title: GAMP for clustered-sparse OFDM channels
source: >-
  P. Schniter, "A Message-Passing Receiver for BICM-OFDM over Unknown Clustered-Sparse Channels", the short version
  and not the journal's. LMMSE has the paper's genie-aided variance, one for all subcarriers. The curve with its own
  variance for each subcarrier, which is `receiver=lmmse`, is not in the paper.
overrides: link=ofdm_uwb
frames: {quick: 128, full: 1630}  # the paper's 10⁷ information bits
errors: {quick: 30, full: null}
channel: {realizations: 10000, lags: [17, 23, 128, 230]}

figures:
  histograms:
    {title: "Fig. 1: the real part of a tap", statistic: histograms, x: Standard deviations, y: [value],
     y_label: Density, log: true, bars: false}
  kurtosis:
    {title: "Fig. 1 in one number: kurtosis (Gaussian 3, Laplacian 6)", statistic: kurtosis, x: Lag, y: [value],
     y_label: Kurtosis, log: true, bars: false}
  variances: {title: "Fig. 2: tap powers", statistic: variances, x: Lag, y: [value], y_label: Power (dB), bars: false}
  states: {title: "Fig. 3: tap states", statistic: states, x: Lag, y: [value], y_label: Probability, bars: false}
  correlation:
    {title: Correlation of neighbouring big taps, statistic: correlation, x: Lag, y: [value], y_label: Magnitude,
     bars: false}
  pilots:
    title: "Fig. 5: pilots, at Eb/N0 = 11 dB"
    overrides: ebn0_db=11
    x: link.pilots
    y: [ber]
    points: [96, 160, 224, 288, 352]
    frames: {quick: 64, full: 1630}
    curves:
      LMMSE: &lmmse {overrides: receiver=lmmse receiver.variance=genie}
      LASSO: &lasso {overrides: receiver=lasso}
      GAMP-1: &gamp1 {overrides: receiver.markov=false, iteration: 1}
      GAMP-2: &gamp2 {overrides: receiver.markov=false, iteration: 2}
      GAMP-20: &gamp {overrides: receiver.markov=false}
      GAMP-1 MC-5: &chain1 {iteration: 1}
      GAMP-2 MC-5: &chain2 {iteration: 2}
      GAMP-20 MC-5: &chain {}
      known channel: &known {overrides: receiver=known_channel}
  levels:
    title: "Fig. 6: 224 pilots"
    x: ebn0_db
    y: [ber]
    points: [8, 8.5, 9, 9.5, 10, 10.5, 11]
    frames: {quick: 384, full: 1630}
    curves:
      LMMSE: {<<: *lmmse, points: [11, 13, 15, 17, 19]}
      LMMSE, own variance: {overrides: receiver=lmmse, points: [11, 12, 13, 14, 15]}
      LASSO: {<<: *lasso, points: [11, 12, 12.5, 13, 13.5]}
      GAMP-1: *gamp1
      GAMP-2: *gamp2
      GAMP-20: *gamp
      GAMP-1 MC-5: *chain1
      GAMP-2 MC-5: *chain2
      GAMP-20 MC-5: *chain
      known channel: {<<: *known, points: [7.5, 8, 8.25, 8.5, 8.75]}
      448 training bits, no pilots:
        {overrides: link.pilots=0 link.training_bits=448, points: [7, 7.25, 7.5, 7.75, 8]}
  training_bits:
    title: "Fig. 7: training bits and no pilots, at Eb/N0 = 10 dB"
    overrides: ebn0_db=10 link.pilots=0
    x: link.training_bits
    y: [ber]
    points: [128, 192, 256, 448, 768, 1024, 1280]
    frames: {quick: 64, full: 1630}
    curves:
      {GAMP-1: *gamp1, GAMP-2: *gamp2, GAMP-20: *gamp, GAMP-1 MC-5: *chain1, GAMP-2 MC-5: *chain2, GAMP-20 MC-5: *chain}

claims:
  - text: GAMP is within 1 dB of the known channel (BER 1e-3)
    measure:
      minus: [&at_gamp {crossing: [levels, GAMP-20 MC-5, ber, 0.001]}, &at_known {crossing: [levels, known channel, ber, 0.001]}]
    unit: dB
    at_most: 1
  - text: After two turbo iterations it is within 1.5 dB
    measure: {minus: [crossing: [levels, GAMP-2 MC-5, ber, 0.001], *at_known]}
    unit: dB
    at_most: 1.5
  - text: GAMP is 4 dB better than LASSO
    measure: {minus: [&at_lasso {crossing: [levels, LASSO, ber, 0.001]}, *at_gamp]}
    unit: dB
    at_least: 3.5
  - text: LASSO is about 5 dB from the known channel
    measure: {minus: [*at_lasso, *at_known]}
    unit: dB
    at_least: 4
    at_most: 6
  - text: LMMSE is worse than LASSO
    measure: {minus: [crossing: [levels, LMMSE, ber, 0.001], *at_lasso]}
    unit: dB
    at_least: 0
  - text: One turbo iteration of GAMP already beats LASSO (11 dB)
    measure: {over: [at: [levels, LASSO, ber, 11], at: [levels, GAMP-1 MC-5, ber, 11]]}
    unit: times
    at_least: 1
  - text: The Markov chain lowers the first iteration's BER (9.5 dB)
    measure: {over: [at: [levels, GAMP-1, ber, 9.5], at: [levels, GAMP-1 MC-5, ber, 9.5]]}
    unit: times
    at_least: 1
  - text: About 224 pilots are best for LASSO
    measure: {best: [pilots, LASSO, ber]}
    unit: pilots
    at_least: 160
    at_most: 288
  - text: Training bits are more efficient than pilot subcarriers (BER 1e-3)
    measure: {minus: [*at_gamp, crossing: [levels, "448 training bits, no pilots", ber, 0.001]]}
    unit: dB
    at_least: 0
  - text: Taps near the cursor are about Laplacian (lag 23)
    measure: {at: [kurtosis, kurtosis, value, 23]}
    unit: kurtosis
    at_least: 4
    at_most: 8
  - text: Late taps are extremely heavy-tailed (lag 128)
    measure: {at: [kurtosis, kurtosis, value, 128]}
    unit: kurtosis
    at_least: 10
  - text: Big taps get rarer with the lag (lag 25 over lag 200)
    measure: {over: [at: [states, big, value, 25], at: [states, big, value, 200]]}
    unit: times
    at_least: 1
  - text: Big taps cluster; the chance that a big one ends is below a half (lag 128)
    measure: {at: [states, big to small, value, 128]}
    at_most: 0.5
  - text: Neighbouring big taps have a correlation below 0.1 (lag 64)
    measure: {at: [correlation, neighbours, value, 64]}
    at_most: 0.1
    experiment: >-
      The pulse sets it. With the paper's roll-off of 0.5, dense rays give 0.121 in closed form, and 100 rays a
      cluster 0.131. A roll-off of 0.25 gives 0.091 (scripts/claim_limits.py).
