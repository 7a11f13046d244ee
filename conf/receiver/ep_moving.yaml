# EP that follows a channel as it changes within a block, told neither the noise nor the channel's statistics
defaults: [/common/receiver, _self_]

name: ep_moving
_target_: unfold.receivers.single_carrier.ep_moving
links: [sc_underwater]
layers: 5
shapes: 12  # cosines over the block, of which each tap is a sum; 1 holds the channel still
damping: 0.7  # the weight of a new value
doppler_search_hz: null  # the largest carrier offset looked for; null covers link.velocity, or a replayed file's motion
