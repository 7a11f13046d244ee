import numpy as np
import pytest
import torch
from helpers import build, complex_normal, dft, generator
from spgl1 import spg_bpdn

from unfold.equalizers.lasso import lasso_path
from unfold.equalizers.linear import linear_estimate


@pytest.mark.parametrize("length", [5, 12])
def test_lmmse_equals_the_covariance_form(length):
    symbols, profile, y = (
        complex_normal(16) * (torch.rand(16) < 0.5),
        torch.rand(length).double(),
        complex_normal(16),
    )
    profile[2] = 0
    phi = dft(16, length)
    a, prior = symbols[:, None] * phi, profile.diag().cdouble()
    gain = prior @ a.mH @ torch.linalg.inv(a @ prior @ a.mH + 0.25 * torch.eye(16))
    taps, variances = linear_estimate(
        y[None, None], symbols[None], profile[None], torch.tensor([[0.25]]).double()
    )
    torch.testing.assert_close(taps[0, 0], gain @ y)
    torch.testing.assert_close(variances[0, 0], (phi @ (prior - gain @ a @ prior) @ phi.mH).diag().real)


def test_lasso_solver_agrees_with_spgl1():
    a = complex_normal(30, 60)
    y = a[:, :4] @ complex_normal(4) + 0.1 * complex_normal(30)
    gram, lipschitz = (a.mH @ a).mT, float(torch.linalg.matrix_norm(a, 2) ** 2)
    penalties = torch.tensor([5.0, 1.0]).double()[:, None, None]
    for ours in lasso_path(lambda x: x @ gram, (a.mH @ y)[None], lipschitz, penalties, 1500):
        residual = float((y - a @ ours[0]).norm())
        theirs = spg_bpdn(a.numpy(), y.numpy(), residual, iscomplex=True, opt_tol=1e-8, iter_lim=5000)[0]
        np.testing.assert_allclose(ours[0], theirs, atol=1e-4)


def test_the_genie_tuned_lasso_is_as_good_as_genie_tuned_spgl1():
    link, receiver = build("receiver=lasso")
    sent, observation = link.simulate(1, ebn0_db=12.0, generator=generator())
    pilots = link.layout.pilot_symbols()
    a = (pilots[:, None] * dft(1024, 256))[pilots != 0].numpy()
    residuals = np.sqrt(224 * float(observation.noise_variance)) * np.linspace(0.5, 1.3, 9)
    theirs = 0
    for y, taps in zip(
        observation.samples[0][:, pilots != 0].cdouble().numpy(), sent.taps[0].numpy(), strict=True
    ):
        theirs += min(
            np.linalg.norm(spg_bpdn(a, y, size, iscomplex=True)[0] - taps) ** 2 for size in residuals
        )
    ours = float((receiver(observation, sent).taps - sent.taps).abs().square().sum())
    assert -0.2 < 10 * np.log10(ours / theirs) < 0.05
