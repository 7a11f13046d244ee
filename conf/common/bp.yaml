# @package receiver.decoder
iterations: 25
schedule: flooding  # or layered
rule: sum-product  # or min-sum
scale: 1.0
offset: 0.0  # min-sum only
damping: 1.0  # the weight of a new message
weights: shared  # or layer, or edge
early_stop: ${receiver.early_stop}
