# Decoding with the true channel (a bound)
defaults: [/common/receiver, _self_]

name: known_channel
_target_: unfold.receivers.presets.known_channel
links: [ofdm_uwb]
