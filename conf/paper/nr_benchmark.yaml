# The two-user 5G uplink on which NVIDIA's neural receiver is published
title: The two-user 5G NR uplink
source: >-
  The curves marked "published" are NVIDIA's, from the results of github.com/NVlabs/neural_rx at commit 6947f85.
  They come without intervals. Each of those receivers detects once and decodes once, with 20 flooding iterations.
  A frame is a slot, and FER counts transport blocks.
overrides: experiment=nr_two_users
frames: {quick: 150, full: 10000}
errors: {quick: 40, full: 500}

figures:
  same:
    title: The same baselines, here and as published
    x: ebn0_db
    y: [fer]
    errors: {quick: 100, full: 1000}
    curves:
      LS and LMMSE:
        overrides: >-
          receiver=ls_lmmse receiver.turbo_iterations=1 receiver.decoder.schedule=flooding
          receiver.decoder.iterations=20
        points: [3, 4, 4.5, 5]
      LS and LMMSE, published:
        {points: [0, 1, 2, 3, 4, 5], published: [0.991, 0.928, 0.728, 0.389, 0.137, 0.025]}
      known channel, exact, one pass:
        overrides: >-
          receiver=known_channel receiver.detector=exact receiver.turbo_iterations=1
          receiver.decoder.schedule=flooding receiver.decoder.iterations=20
        points: [0, 1, 2]
      perfect CSI and K-best, published: &perfect
        {points: [0, 1, 2, 3, 4], published: [0.667, 0.284, 0.067, 0.0072, 0.0004]}
  bler:
    title: Block error rate
    x: ebn0_db
    y: [fer]
    points: [0, 0.5, 1, 1.5, 2, 2.5]
    curves:
      joint_trained: {overrides: receiver=joint_trained}
      joint_trained, 20 BP iterations in all:
        overrides: receiver=joint_trained receiver.turbo_iterations=2 receiver.decoder.iterations=10
        points: [0.5, 1, 1.5, 2, 2.5, 3]
      mmse_pic: {overrides: receiver=mmse_pic}
      mmse_pic, 20 BP iterations in all:
        overrides: receiver=mmse_pic receiver.turbo_iterations=2 receiver.decoder.iterations=10
        points: [0.5, 1, 1.5, 2, 2.5, 3]
      known channel, iterating: {overrides: receiver=known_channel, points: [0, 0.5, 1, 1.5, 2]}
      perfect CSI and K-best, published: *perfect
      neural, large, published:
        {points: [0, 1, 2, 3, 4, 5], published: [0.761, 0.443, 0.150, 0.033, 0.0033, 0.0002]}
      LMMSE and K-best, published: {points: [0, 1, 2, 3, 4], published: [0.814, 0.526, 0.198, 0.040, 0.0043]}
      neural, real-time, published:
        {points: [0, 1, 2, 3, 4, 5], published: [0.908, 0.665, 0.325, 0.094, 0.016, 0.0014]}

claims:
  - text: LS with LMMSE detection needs the published Eb/N0 for 0.1
    measure: {minus: [crossing: [same, LS and LMMSE, fer, 0.1], crossing: [same, "LS and LMMSE, published", fer, 0.1]]}
    unit: dB
    at_least: -0.3
    at_most: 0.3
  - text: So does one pass with the known channel
    measure:
      minus:
        - crossing: [same, "known channel, exact, one pass", fer, 0.1]
        - crossing: [same, "perfect CSI and K-best, published", fer, 0.1]
    unit: dB
    at_least: -0.3
    at_most: 0.3
  - text: joint_trained reaches 0.1 by 0.9 dB; the large network needs 2.27
    measure: {crossing: [bler, joint_trained, fer, 0.1]}
    unit: dB
    at_most: 0.9
  - text: It reaches 0.01 by 2.2 dB; the large network needs 3.52
    measure: {crossing: [bler, joint_trained, fer, 0.01]}
    unit: dB
    at_most: 2.2
  - text: With 20 BP iterations in all, it reaches 0.1 before the large network
    measure: {crossing: [bler, "joint_trained, 20 BP iterations in all", fer, 0.1]}
    unit: dB
    at_most: 2.27
  - text: And 0.01
    measure: {crossing: [bler, "joint_trained, 20 BP iterations in all", fer, 0.01]}
    unit: dB
    at_most: 3.52
  - text: joint_trained is near an iterating receiver that knows the channel (0.1)
    measure: {minus: [crossing: [bler, joint_trained, fer, 0.1], crossing: [bler, "known channel, iterating", fer, 0.1]]}
    unit: dB
    at_most: 0.5
  - text: mmse_pic, which is told the noise and the covariance, also reaches 0.1 before the large network
    measure: {crossing: [bler, mmse_pic, fer, 0.1]}
    unit: dB
    at_most: 2.27
  - text: joint_trained, which is told neither, needs no more than mmse_pic (0.1)
    measure: {minus: [crossing: [bler, joint_trained, fer, 0.1], crossing: [bler, mmse_pic, fer, 0.1]]}
    unit: dB
    at_most: 0.0
  - text: Nor with 20 BP iterations in all
    measure:
      minus:
        - crossing: [bler, "joint_trained, 20 BP iterations in all", fer, 0.1]
        - crossing: [bler, "mmse_pic, 20 BP iterations in all", fer, 0.1]
    unit: dB
    at_most: 0.0
