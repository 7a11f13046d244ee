"""Sparse recovery: GAMP and VAMP beside their state evolution."""

import matplotlib.pyplot as plt
import numpy as np

from unfold.amp import GAMP, VAMP, BernoulliGaussian, GaussianOutput

random = np.random.default_rng(0)
m, n, activity, noise = 1000, 2000, 0.1, 2e-4  # an SNR of 30 dB
matrix = random.normal(size=(m, n)) / np.sqrt(m)
x = random.normal(size=(64, n)) * (random.random((64, n)) < activity)
y = x @ matrix.T + np.sqrt(noise) * random.normal(size=(64, m))

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
layers = np.arange(1, 15)
for kind, colour in ((GAMP, "C0"), (VAMP, "C1")):
    solver = kind(matrix, BernoulliGaussian(activity, 1.0), GaussianOutput(noise), layers=len(layers))
    measured = np.mean((solver(y).estimates.numpy() - x[:, None]) ** 2, axis=(0, 2))
    predicted = solver.state_evolution().numpy()
    name = kind.__name__
    axes.plot(layers, 10 * np.log10(measured / activity), "o", color=colour, label=f"{name}, measured")
    axes.plot(layers, 10 * np.log10(predicted / activity), color=colour, label=f"{name}, state evolution")

axes.set(xlabel="Layer", ylabel="NMSE (dB)", title=f"{m} measurements of {n} values, a tenth not zero")
axes.grid(alpha=0.3)
axes.legend()
figure.savefig("sparse_recovery.png", dpi=150)
