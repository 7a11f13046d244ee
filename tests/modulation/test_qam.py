import pytest
import torch
from helpers import all_words, complex_normal, marginal_llrs

from unfold import use_backend
from unfold.modulation import QAM
from unfold.modulation.pulses import raised_cosine
from unfold.modulation.sums import CERTAIN, gain_score

ORDERS = [2, 4, 16, 64, 256]


def points_of(qam):
    labels = all_words(qam.bits)
    return labels, qam.map(labels.T)


@pytest.mark.parametrize("order", ORDERS)
def test_unit_energy_and_gray_labels(order):
    labels, points = points_of(QAM(order).double())
    assert points.abs().square().mean() == pytest.approx(1, abs=1e-12)
    distance = (points[:, None] - points).abs() + 9 * torch.eye(order)
    assert distance.min() > 0.1
    first, second = (distance < 1.01 * distance.min()).nonzero().T
    assert ((labels[first] != labels[second]).sum(1) == 1).all()


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("order", ORDERS)
def test_demapper_equals_the_sum_over_points(order, backend):
    qam = QAM(order)
    labels, points = points_of(QAM(order).double())
    y, z, variance, prior = (
        complex_normal(37),
        complex_normal(37),
        0.1 * torch.rand(37),
        3 * torch.randn(qam.bits, 37),
    )
    spread = points.abs().square() * variance[:, None] + 0.02
    metric = -(y[:, None] - z[:, None] * points).abs().square() / spread - spread.log()
    expected = marginal_llrs(labels, metric - prior.T.double() @ labels.T.double()).T - prior
    with use_backend(backend):
        llr = qam.demap(y.cfloat(), 0.02, z.cfloat(), variance, prior)
    torch.testing.assert_close(llr, expected.float(), atol=1e-3, rtol=1e-4)


def test_llrs_are_calibrated():
    qam, bits = QAM(16), torch.randint(2, (4, 200_000))
    gain = complex_normal(200_000).cfloat()
    samples = qam.map(bits) * (gain + 0.3 * complex_normal(200_000)) + 0.4 * complex_normal(200_000)
    predicted = torch.sigmoid(-qam.demap(samples.cfloat(), 0.16, gain, 0.09))
    for low in (0.0, 0.2, 0.4, 0.6, 0.8):
        chosen = (predicted >= low) & (predicted < low + 0.2)
        assert bits[chosen].float().mean() == pytest.approx(float(predicted[chosen].mean()), abs=0.006)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("order", [2, 16, 64])
def test_gain_score_equals_numerical_integration(order, backend):
    qam = QAM(order)
    labels, points = points_of(QAM(order).double())
    y, p, llr, variance, noise = complex_normal(3), complex_normal(3), torch.randn(qam.bits, 3), 0.3, 0.2
    llr[0, 0] = -CERTAIN
    axis = torch.linspace(-4, 4, 161, dtype=torch.float64)
    z = p[:, None] + torch.complex(*torch.meshgrid(axis, axis, indexing="ij")).flatten()
    symbol_prior = torch.sigmoid(llr.T[:, None].double() * (1 - 2 * labels)).prod(-1)
    likelihood = (
        symbol_prior[:, None] * torch.exp(-((y[:, None, None] - z[..., None] * points).abs() ** 2) / noise)
    ).sum(-1)
    weight = likelihood * torch.exp(-((z - p[:, None]).abs() ** 2) / variance)
    weight /= weight.sum(1, keepdim=True)
    mean = (weight * z).sum(1)
    spread = (weight * (z - mean[:, None]).abs() ** 2).sum(1)
    with use_backend(backend):
        variances = torch.tensor([[variance]]), torch.tensor([[noise]])
        score, precision = gain_score(y[None].cfloat(), p[None].cfloat(), *variances, llr[None], qam.levels)
    torch.testing.assert_close(score[0], ((mean - p) / variance).cfloat(), atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(
        precision[0], ((1 - spread / variance) / variance).float(), atol=1e-4, rtol=1e-4
    )


def test_raised_cosine_equals_its_textbook_form():
    time = torch.linspace(-5.013, 5, 400, dtype=torch.float64)
    expected = torch.sinc(time) * torch.cos(torch.pi * 0.3 * time) / (1 - (0.6 * time) ** 2)
    torch.testing.assert_close(raised_cosine(time, 0.3), expected)
