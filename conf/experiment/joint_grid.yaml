# @package _global_
# Makes the shipped weights for joint, which serve every grid
defaults:
  - override /link: ofdm_grid
  - override /receiver: joint_trained

link:
  scs_khz: 30.0
  subcarriers: 48
  streams: 2
  antennas: 4
  pilot_symbols: [2]
  pilot_spacing: 2
  pilot_boost_db: 3.0
  profile: TDL-A
  delay_spread_ns: 100.0
  doppler_hz: 500.0
  random_doppler: true
receiver:
  learn: [damping, onsager, variance, llr, feedback, prior]
snr_db: [3.0, 9.0]
trainer:
  from_scratch: true
  steps: 550
  learning_rate: 0.012
  channel_weight: 1.0
  decoder_iterations: 8
  validate_every: 275
  validation_frames: 192
  variants:
    - link: {streams: 1, antennas: 1, subcarriers: 120, pilot_symbols: [0, 4, 8, 12], pilot_spacing: 8,
             pilot_boost_db: 0.0, profile: TDL-C, doppler_hz: 200.0, timing_error: 8.0}
      snr_db: [10.0, 18.0]
    - link: {streams: 1, antennas: 2, subcarriers: 72, qam: 4, rate: 0.35, pilot_symbols: [3], pilot_spacing: 3,
             profile: TDL-B, delay_spread_ns: 300.0, doppler_hz: 300.0, carrier_offset: 0.004}
      snr_db: [-2.0, 4.0]
    - link: {subcarriers: 96, qam: 64, rate: 0.75, pilot_symbols: [2, 11], doppler_hz: 700.0, profile: TDL-C,
             delay_spread_ns: 200.0}
      snr_db: [13.0, 22.0]
    - link: {profile: TDL-B, delay_spread_ns: 250.0, doppler_hz: 250.0}
      snr_db: [3.0, 9.0]
    - link: {streams: 1, antennas: 2, subcarriers: 600, fft_size: 1024, prefix: 72, symbols: 7, pilot_symbols: [1, 5],
             pilot_spacing: 12, pilot_shift: 6, pilot_boost_db: 0.0, profile: TDL-A, delay_spread_ns: 200.0}
      snr_db: [5.0, 10.0]
    - link: {streams: 1, antennas: 1, subcarriers: 64, qam: 256, rate: 0.7, pilot_symbols: [0, 6, 13], pilot_spacing: 5,
             profile: TDL-E, delay_spread_ns: 50.0, timing_error: 10.0, carrier_offset: -0.015, doppler_hz: 100.0}
      snr_db: [19.0, 32.0]
    - link: {streams: 3, subcarriers: 36, symbols: 10, qam: 4, rate: 0.6, pilot_symbols: [1, 8], pilot_spacing: 4,
             pilot_sharing: cover, pilot_boost_db: 0.0, delay_spread_ns: 30.0, doppler_hz: 400.0}
      snr_db: [0.0, 8.0]
    - link: {streams: 1, antennas: 4, subcarriers: 24, rate: 0.6, profile: TDL-C, doppler_hz: 400.0}
      snr_db: [3.0, 10.0]
    - link: {streams: 1, antennas: 1, subcarriers: 24, symbols: 4, qam: 4, pilot_symbols: [1], pilot_spacing: 4,
             pilot_boost_db: 0.0, delay_spread_ns: 200.0, doppler_hz: 100.0}
      snr_db: [8.0, 35.0]
    - link: {streams: 4, antennas: 6, qam: 256, rate: 0.85, pilot_symbols: [2, 11], pilot_spacing: 6,
             pilot_boost_db: 4.8, delay_spread_ns: 30.0, doppler_hz: 100.0}
      snr_db: [24.0, 42.0]
