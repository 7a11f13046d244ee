# joint on 802.11a/g frames, where it also follows the phase and the sample clock
name: tracker
links: [wifi]
turbo_iterations: ${paper.turbo_iterations}  # at most; a frame ends when its CRC holds
layers: 2  # estimates and detections in each but the first
rule: log-map  # or max-log
