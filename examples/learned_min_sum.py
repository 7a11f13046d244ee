"""Train a decoder

Min-sum with a learned scale, offset and damping in each of 10 iterations, beside a scale set by hand.
"""

import unfold

keys = "link=awgn", "link.code_length=400", "receiver.decoder.rule=min-sum", "receiver.decoder.iterations=10"
link, learned = unfold.build(*keys, "receiver.decoder.weights=layer")
unfold.train(link, learned, ebn0_db=[2, 3.5], steps=100, validation_frames=2000)

rivals = {f"scale {scale}": unfold.build(*keys, f"receiver.decoder.scale={scale}")[1] for scale in (1, 0.85)}
results = unfold.evaluate(link, rivals | {"learned": learned}, ebn0_db="1.5:0.5:3.5", max_frames=20000)
results.save("learned_min_sum.png")
