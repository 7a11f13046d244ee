# Turbo tracking of the channel, phase and clock within an 802.11a/g frame
name: tracker
links: [wifi]
turbo_iterations: ${paper.turbo_iterations}  # at most; a frame ends when its CRC holds
layers: 2  # EM iterations in each
rule: log-map  # or max-log
