import pytest
import torch
from helpers import all_words, complex_normal, marginal_llrs

from unfold import UnfoldError, use_backend
from unfold.priors import ChannelStatistics, GaussianMixturePrior, MarkovPrior

BACKENDS = ["torch", "numba"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_denoiser_equals_numerical_integration(backend):
    weights, variances = torch.tensor([[0.5], [0.3], [0.2]]), torch.tensor([[0.05], [0.4], [1.5]])
    estimate, axis = complex_normal(6, 1), torch.linspace(-6, 6, 301, dtype=torch.float64)
    x = torch.complex(*torch.meshgrid(axis, axis, indexing="ij")).flatten()
    density = (weights / variances * torch.exp(-(x.abs() ** 2) / variances)).sum(0) * torch.exp(
        -((estimate - x).abs() ** 2) / 0.2
    )
    density /= density.sum(1, keepdim=True)
    expected = (density * x).sum(1, keepdim=True)
    with use_backend(backend):
        mean, variance = GaussianMixturePrior(weights, variances)(
            estimate.cfloat(), torch.full((6, 1), 0.2), None
        )
    torch.testing.assert_close(mean, expected.cfloat())
    torch.testing.assert_close(variance[:, 0], (density * (x - expected).abs() ** 2).sum(1).float())


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("taps", [1, 2, 7])
def test_chain_equals_the_sum_over_all_state_sequences(backend, taps):
    weights, switching = torch.tensor([[0.7], [0.3]]).expand(2, taps), 0.05 + 0.6 * torch.rand(2, taps - 1)
    variances, estimate = torch.tensor([[0.1], [2.0]]).expand(2, taps), complex_normal(3, taps).cfloat()
    states, lags = all_words(taps), torch.arange(taps - 1)
    switch = switching[states[:, :-1], lags]
    log_prior = weights[states[:, 0], 0].log() + torch.where(
        states[:, 1:] != states[:, :-1], switch, 1 - switch
    ).log().sum(1)
    spread = variances[:, 0] + 0.3
    evidence = -(estimate.abs()[..., None] ** 2) / spread - spread.log()
    posterior = marginal_llrs(states, log_prior + evidence[:, torch.arange(taps), states].sum(-1))
    with use_backend(backend):
        belief = MarkovPrior(weights, variances, switching).update(estimate, torch.full((3, 1), 0.3), None)
    expected = posterior - (evidence[..., 0] - evidence[..., 1])
    torch.testing.assert_close((belief[:, 0] / belief[:, 1]).log(), expected, atol=1e-4, rtol=1e-4)


def test_fit_recovers_a_known_chain(tmp_path):
    states = [torch.rand(30_000) < 0.25]
    for _ in range(3):
        states.append(states[-1] ^ (torch.rand(30_000) < torch.where(states[-1], 0.3, 0.1)))
    taps = complex_normal(30_000, 4) * torch.where(torch.stack(states, 1), 1.0, 1e-3).sqrt()
    ChannelStatistics.fit(taps).save(tmp_path / "prior.pt")
    fit = ChannelStatistics.load(tmp_path / "prior.pt")
    torch.testing.assert_close(fit.weights[1], torch.full((4,), 0.25), atol=0.01, rtol=0)
    torch.testing.assert_close(fit.variances, torch.tensor([[1e-3], [1.0]]).expand(2, 4), atol=0, rtol=0.05)
    torch.testing.assert_close(fit.switching, torch.tensor([[0.1], [0.3]]).expand(2, 3), atol=0.02, rtol=0)
    implied = fit.weights[1, :-1] * (1 - fit.switching[1]) + fit.weights[0, :-1] * fit.switching[0]
    torch.testing.assert_close(implied, fit.weights[1, 1:])
    assert fit.pooled_weights[1] == pytest.approx(0.25, abs=0.03)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_loading_runs_no_code_and_checks_the_version(tmp_path):
    torch.save(
        {"format": "unfold-prior", "version": 1, "weights": Trap(tmp_path / "ran")}, path := tmp_path / "p.pt"
    )
    with pytest.raises(UnfoldError, match="holds Python objects"):
        ChannelStatistics.load(path)
    assert not (tmp_path / "ran").exists()
    torch.save({"format": "unfold-prior", "version": 99}, path)
    with pytest.raises(UnfoldError, match="upgrade"):
        ChannelStatistics.load(path)
