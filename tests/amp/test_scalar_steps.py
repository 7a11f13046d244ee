"""Priors and outputs against numerical integration."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from unfold.amp import VAMP, BernoulliGaussian, GaussianOutput, LearnedPrior, QuantizedOutput
from unfold.amp.quantized import truncated_normal
from unfold.priors import GaussianMixturePrior


def column(value):
    return torch.tensor([[value]], dtype=torch.complex128 if isinstance(value, complex) else torch.float64)


def sparse_priors(activity, variance, size=1):
    mixture = GaussianMixturePrior(
        torch.tensor([[1 - activity], [activity]]), torch.tensor([[0], [variance]]), size
    )
    return BernoulliGaussian(activity, variance), mixture


@pytest.mark.parametrize("r", [0.3, -1.7, 0.2 + 0.1j, -1.1 + 0.9j])
def test_the_posterior_is_that_of_the_real_or_the_complex_likelihood(r):
    axis, is_complex = np.linspace(-9, 9, 361), isinstance(r, complex)
    x, half = ((axis + 1j * axis[:, None]).ravel(), 1.0) if is_complex else (axis, 0.5)
    slab = np.exp(-half * abs(x) ** 2 / 2.0)
    x, mass = np.append(x, 0), np.append(0.2 * slab / slab.sum(), 0.8)
    mass = mass * np.exp(-half * abs(r - x) ** 2 / 0.4)
    mean = np.average(x, weights=mass)
    for prior in sparse_priors(0.2, 2.0):
        found = VAMP(np.eye(1), prior).prior(column(r), column(0.4), None)
        assert [each.item() for each in found] == pytest.approx(
            [mean, np.average(abs(x - mean) ** 2, weights=mass)]
        )


@pytest.mark.parametrize("variance", [1.0, 1e-2, 1e-6])
def test_state_evolution_integrates_the_scalar_error(variance):
    def gain(r):  # E[x]² times the density of r
        zero, slab = (
            0.9 * stats.norm.pdf(r, 0, variance**0.5),
            0.1 * stats.norm.pdf(r, 0, (2 + variance) ** 0.5),
        )
        return (slab * r * 2 / (2 + variance)) ** 2 / (zero + slab)

    edges = [0, 3 * variance**0.5, 8 * variance**0.5, 20]
    wanted = (
        0.2 - 2 * integrate.quad(gain, 0, 20, points=edges[1:3], epsabs=1e-14, epsrel=1e-13, limit=200)[0]
    )
    for prior in sparse_priors(0.1, 2.0, 3):
        found = VAMP(np.eye(3), prior, GaussianOutput(variance), layers=1).state_evolution()
        assert found.item() == pytest.approx(wanted, rel=1e-4)


@pytest.mark.parametrize("edges", [(-1, 2), (0, np.inf), (-np.inf, -7), (25, 26), (-40, 3), (0.3, 0.31)])
def test_truncated_moments(edges):
    mean, learned = truncated_normal(*(column(float(edge)).clamp(-1e100, 1e100) for edge in edges))
    assert [mean.item(), 1 - learned.item()] == pytest.approx(
        stats.truncnorm.stats(*edges), rel=1e-5, abs=1e-9
    )


def test_truncated_moments_far_in_a_tail():
    mean, learned = truncated_normal(column(1e4), column(1e100))
    assert mean.item() - 1e4 == pytest.approx(1e-4, rel=1e-3) and learned.item() == pytest.approx(1)


@pytest.mark.parametrize(("y", "p"), [(0.25, 0.9), (-0.75, 0.4), (0.75 - 0.25j, 0.1 + 0.3j)])
def test_a_quantized_output_gives_the_posterior_of_z(y, p):
    parts = [(y.real, p.real), (y.imag, p.imag)] if isinstance(y, complex) else [(y, p)]
    z, means, spread = np.linspace(-8, 8, 4001), [], 0
    for level, centre in parts:
        low, high = (level + side if abs(level + side) < 1 else side * np.inf for side in (-0.25, 0.25))
        noise = stats.norm(z, (0.05 / len(parts)) ** 0.5)
        mass = stats.norm.pdf(z, centre, (0.3 / len(parts)) ** 0.5) * (noise.cdf(high) - noise.cdf(low))
        means.append(np.average(z, weights=mass))
        spread += np.average((z - means[-1]) ** 2, weights=mass)
    output = QuantizedOutput.uniform(2, 0.5)
    value, noise = (each.item() for each in output.as_gaussian(*map(column, (y, p, 0.3, 0.05))))
    assert p + (value - p) * 0.3 / (0.3 + noise) == pytest.approx(complex(*means))
    assert 0.3 * noise / (0.3 + noise) == pytest.approx(spread)


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_noise_that_a_converter_is_worth(is_complex):
    assert QuantizedOutput([0]).expected_noise(3.0, 3.0, 0, is_complex) == pytest.approx(
        3 * (np.pi / 2 - 1), rel=1e-4
    )
    fine = QuantizedOutput.uniform(10, 0.02).expected_noise(1.0, 0.1, 0, is_complex)
    assert fine == pytest.approx((1 + is_complex) * 0.02**2 / 12, rel=0.01)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_a_probe_finds_a_denoisers_variance(dtype):
    exact, x = BernoulliGaussian(0.2, 1.0), torch.randn(2, 20000, dtype=dtype) * (torch.rand(2, 20000) < 0.2)
    variance = torch.tensor([[0.3], [1e-3]], dtype=dtype.to_real())
    r = x + variance.sqrt() * torch.randn_like(x)
    found = LearnedPrior(lambda r, variance: exact(r, variance)[0], 0.2)(r, variance)[1]
    torch.testing.assert_close(found.mean(1), exact(r, variance)[1].mean(1), rtol=0.02, atol=0)
