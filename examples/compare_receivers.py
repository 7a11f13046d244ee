"""Compare receivers

Three receivers on the same 5G slots, and the Eb/N0 at which each reaches a block error rate of 0.1.
"""

import unfold

keys = "experiment=nr_two_users", "link.prbs=4"
link, _ = unfold.build(*keys)
receivers = {
    name: unfold.build(*keys, f"receiver={name}")[1]
    for name in ("ls_lmmse", "joint_trained", "known_channel")
}

results = unfold.evaluate(link, receivers, ebn0_db="0:2:8", max_frames=1000)
for label in results.labels:
    print(label, results.crossing(0.1, label=label))
results.save("compare_receivers.png")
