"""Decode your own frames

Two streams on four antennas, with QPSK, comb pilots and a 5G code. The receiver is told only the format.
"""

import numpy as np

import unfold

random, bins = np.random.default_rng(0), np.arange(-36, 36)
pilots = np.zeros((2, 8, 72), complex)
pilots[0, 0, 0::2], pilots[1, 0, 1::2] = 1j ** random.integers(4, size=(2, 36))
data = ~pilots.any(0)
points = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)
grid = unfold.ResourceGrid(pilots, data, points, bins=bins, fft_size=128, max_delay=9)
code = unfold.NRCode(500, grid.coded_bits)

messages = random.integers(2, size=(10, 2, code.k))
sent = np.repeat(pilots[None], 10, 0)
sent[..., data] = points[code.encode(messages).numpy().reshape(10, 2, -1, 2) @ [2, 1]]
gains = random.normal(size=(10, 4, 2, 3, 2)) @ [0.4, 0.4j]
channel = gains @ np.exp(-2j * np.pi * np.outer([0.5, 2.2, 6.7], bins) / 128)
samples = np.einsum("fask,fstk->fatk", channel, sent) + random.normal(size=(10, 4, 8, 72, 2)) @ [0.3, 0.3j]

decoded = unfold.receiver_for(grid, code)(samples)
assert (decoded.bits.reshape(10, 2, -1).numpy() == messages).all()
print(f"noise variance: 0.18, estimated as {decoded.noise_variance.mean():.3f}")
