# Relaxed belief propagation for OFDM over sparse channels
title: Relaxed BP for sparse OFDM channels
source: >-
  P. Schniter, "Belief-propagation-based joint channel estimation and decoding for spectrally efficient
  communication over unknown sparse channels". LMMSE has the paper's genie-aided variance here. In Fig. 6 a rate
  counts as reached if its measured BER is at most 1e-3; its intervals are one step of the search either way,
  and hold only while the BER rises with the rate. The curve with `receiver.guard=floor` is not in the paper.
  The paper gives no half-power delay; 32 taps is the value at which its gaps in Fig. 8 come out.
overrides: link=ofdm_sparse link.half_power_delay=32
frames: {quick: 12, full: 50}  # the paper's 100 OFDM symbols
errors: {quick: 30, full: null}

figures:
  pilots:
    title: "Figs. 3 and 4: pilots, at SNR 20 dB"
    overrides: snr_db=20
    x: link.pilots
    y: [nmse_db, ber]
    points: [128, 192, 256, 320, 384, 448]
    curves: &all
      LMMSE: &lmmse {overrides: receiver=lmmse receiver.variance=genie}
      LASSO: &lasso {overrides: receiver=lasso}
      support genie: &support {overrides: receiver=support_genie}
      RBP-1: {overrides: &three receiver.turbo_iterations=3 receiver.early_stop=false, iteration: 1}
      RBP-2: {overrides: *three, iteration: 2}
      RBP-3: {overrides: *three}
      bit and support genie: &genie {overrides: receiver=bit_support_genie}
  sparser:
    title: "Fig. 5: half as many active taps"
    overrides: snr_db=20 link.sparsity=0.125
    x: link.pilots
    y: [ber]
    points: [64, 128, 192, 256, 448]
    curves: *all
  outage:
    title: "Fig. 6: the spectral efficiency at BER 1e-3"
    x: snr_db
    y: [rate]
    y_label: Bits per channel use
    points: [10, 15, 20, 25]
    outage: {step: 0.0625, level: 0.001}
    frames: {quick: 4, full: 50}
    curves:
      LMMSE: {<<: *lmmse, top: 4.25}
      LASSO: {<<: *lasso, top: 4.25}
      support genie: {<<: *support, top: 4.25}
      RBP: {overrides: receiver.turbo_iterations=4, top: 4.25}
      bit and support genie: {<<: *genie, top: 4.25}
      RBP, 256-QAM, 512 training bits:
        {overrides: receiver.turbo_iterations=6 link.qam=256 link.pilots=0 link.training_bits=512, top: 7.25,
         points: [15, 20, 25]}
      the same, guard=floor:
        {overrides: receiver.turbo_iterations=6 link.qam=256 link.pilots=0 link.training_bits=512 receiver.guard=floor,
         top: 7.25, points: [15, 20, 25]}
  layouts:
    title: "Fig. 7: pilots and training bits, 256-QAM at 3.75 bits per channel use and SNR 20 dB"
    overrides: snr_db=20 link.qam=256 link.spectral_efficiency=3.75 receiver.turbo_iterations=6
    x: link.training_bits
    y: [ber]
    points: [0, 256, 512, 1024]
    curves:
      no pilots: {overrides: link.pilots=0, points: [128, 256, 512, 1024]}
      64 pilots: {overrides: link.pilots=64}
      128 pilots: {overrides: link.pilots=128}
      256 pilots: {overrides: link.pilots=256}
  low_snr:
    title: "Fig. 8: 4-QAM at 0.5 bits per channel use"
    overrides: link.qam=4 link.spectral_efficiency=0.5
    x: ebn0_db
    y: [ber]
    points: [4, 4.5, 5, 5.5]
    frames: {quick: 80, full: 50}
    curves:
      LMMSE: {<<: *lmmse, points: [6, 6.5, 7, 7.5, 8, 8.5]}
      LASSO: {<<: *lasso, points: [5, 5.5, 6, 6.25, 6.5, 7]}
      support genie: *support
      RBP-1: {overrides: receiver.turbo_iterations=2, iteration: 1}
      RBP-2: {overrides: receiver.turbo_iterations=2}
      bit and support genie: {<<: *genie, points: [2.5, 3, 3.5, 4, 4.5]}
  close:
    title: More frames for the points of a close claim
    overrides: link.qam=4 link.spectral_efficiency=0.5
    x: ebn0_db
    y: []
    frames: {quick: 320, full: 2000}
    errors: {quick: 100, full: null}
    curves:
      RBP-2: {overrides: receiver.turbo_iterations=2, points: [4.5, 5]}
      bit and support genie: {<<: *genie, points: [3, 3.5]}

claims:
  - text: NMSE falls from LMMSE to LASSO to the support genie to one RBP pass (256 pilots; the least step)
    measure:
      falling:
        - at: [pilots, LMMSE, nmse_db, 256]
        - at: [pilots, LASSO, nmse_db, 256]
        - at: [pilots, support genie, nmse_db, 256]
        - at: [pilots, RBP-1, nmse_db, 256]
    unit: dB
    at_least: 0
  - text: One RBP pass beats the support genie from three pilots an active tap
    measure: {minus: [at: [pilots, support genie, nmse_db, 192], at: [pilots, RBP-1, nmse_db, 192]]}
    unit: dB
    at_least: 0
  - text: After two turbo iterations RBP's NMSE is nearly the bit and support genie's
    measure: {minus: [at: [pilots, RBP-2, nmse_db, 256], at: [pilots, bit and support genie, nmse_db, 256]]}
    unit: dB
    at_most: 1.5
  - text: LASSO needs as many pilots as taps; with 192 its BER is still above 1e-3
    measure: {at: [pilots, LASSO, ber, 192]}
    at_least: 0.001
  - text: That stays so with half as many active taps
    measure: {at: [sparser, LASSO, ber, 192]}
    at_least: 0.001
  - text: With 256 pilots, RBP's rate is on a par with the bit and support genie's (15 dB)
    measure: {minus: [at: [outage, bit and support genie, rate, 15], at: [outage, RBP, rate, 15]]}
    unit: bits
    at_most: 0.3
  - text: With 256 pilots the rate's pre-log factor is 1 − 256/1021 = 0.75
    measure: {prelog: [outage, RBP, rate, 10, 20]}
    at_least: 0.65
    at_most: 0.85
    experiment: >-
      The claim is about the limit of high SNR. Between 10 and 20 dB the capacity of 64-QAM on known gains itself has
      a slope of 0.54 (scripts/claim_limits.py), and RBP keeps that slope.
  - text: With training bits the pre-log factor is the capacity's, 15/16
    measure: {prelog: [outage, "RBP, 256-QAM, 512 training bits", rate, 15, 25]}
    at_least: 0.84
    at_most: 1.04
    experiment: >-
      Between 15 and 25 dB the capacity of 256-QAM on known gains has a slope of 0.79 (scripts/claim_limits.py). The
      paper's RBP falls short of that because it diverges; with receiver.guard=floor its slope is 0.79 (0.76 to 0.82).
  - text: Training bits reach a higher rate than pilots (20 dB)
    measure: {minus: [at: [outage, "RBP, 256-QAM, 512 training bits", rate, 20], at: [outage, RBP, rate, 20]]}
    unit: bits
    at_least: 0
  - text: At low SNR, two RBP iterations beat LASSO by 1.8 dB
    measure: {minus: [crossing: [low_snr, LASSO, ber, 0.001], &rbp {crossing: [low_snr, RBP-2, ber, 0.001]}]}
    unit: dB
    at_least: 1.3
    at_most: 2.3
  - text: They are 0.8 dB from the bit and support genie
    measure: {minus: [*rbp, crossing: [low_snr, bit and support genie, ber, 0.001]]}
    unit: dB
    at_most: 1.3
