import pytest
import torch
from helpers import SMALL_SPARSE, all_words, build, complex_normal, dft, frame_errors, generator, nmse_db

from unfold.equalizers.ofdm.rbp import RBPMessages
from unfold.equalizers.ofdm.subcarriers import Subcarriers


def output_posterior(y, z, mu_z, noise, beta, points):
    """Equations (14) to (18)."""
    spread = points.abs() ** 2 * mu_z + noise
    xi = beta * torch.exp(-((y - points * z).abs() ** 2) / spread) / spread
    xi = xi / xi.sum()
    e_k = (y / points - z) * points.abs() ** 2 * mu_z / spread
    e = (xi * e_k).sum()
    return z + e, (xi * (mu_z * noise / spread + (e - e_k).abs() ** 2)).sum()


def input_posterior(q, mu_q, activity, mu):
    """Equations (19) to (23)."""
    nu = mu_q * mu / (mu_q + mu)
    gamma = nu / mu_q * q
    alpha = 1 + (1 - activity) / activity * mu / nu * torch.exp(-(gamma.abs() ** 2) / nu)
    return gamma / alpha, gamma.abs() ** 2 * (alpha - 1) / alpha**2 + nu / alpha


def test_one_layer_equals_table_one_as_loops():
    link, receiver = build(
        "link=ofdm_sparse",
        "link.subcarriers=11",
        "link.taps=4",
        "link.pilots=3",
        "link.qam=16",
        "link.spectral_efficiency=1",
        "link.blocks=4",
    )
    layout, equalizer = link.double().layout, receiver.double().equalizer
    phi, y, x_edges = dft(11, 4), complex_normal(11), 0.4 * complex_normal(11, 4)
    llr, noise, mu_z = 2 * torch.randn(4, 11).double(), 0.05, torch.tensor(0.2).double()
    labels = all_words(4)
    beta, points = (
        torch.sigmoid(llr.T[:, None] * (1 - 2 * labels)).prod(-1),
        layout.constellation.map(labels.T),
    )

    u, mu_u = torch.zeros_like(x_edges), torch.zeros(11).double()
    for i in range(11):
        z = sum(phi[i, j] * x_edges[i, j] for j in range(4))
        mean, mu_e = output_posterior(y[i], z, mu_z, noise, beta[i], points)
        mu_e = min(mu_e, 0.99 * mu_z)
        mu_u[i] = mu_z / (1 - mu_e / mu_z)
        for j in range(4):
            z_ij = z - phi[i, j] * x_edges[i, j]
            u[i, j] = (mean - z_ij - phi[i, j] * x_edges[i, j] * mu_e / mu_z) / (1 - mu_e / mu_z)
    mu_q, x, mu_x, new_edges = 1 / (1 / mu_u).sum(), torch.zeros(4).cdouble(), torch.zeros(4).double(), 0 * u
    for j in range(4):
        q = mu_q * sum(phi[i, j].conj() * u[i, j] / mu_u[i] for i in range(11))
        x[j], mu_x[j] = input_posterior(q, mu_q, 0.25, link.channel.variances[j])
        for i in range(11):
            new_edges[i, j] = x[j] - phi[i, j].conj() * u[i, j] / mu_u[i] * mu_x[j]

    given = Subcarriers(y[None], torch.tensor([[noise]], dtype=torch.float64), llr[None])
    old = RBPMessages(x_edges[None], (phi * x_edges).sum(1)[None], x_edges.mean(0)[None], mu_z.view(1, 1))
    new = equalizer.stack.layer(0, 0)(given, old, phi, equalizer.prior, layout)
    expected = (new_edges, (phi * new_edges).sum(1), x, mu_x.sum(0, keepdim=True))
    torch.testing.assert_close(
        [value[0] for value in vars(new).values()], list(expected), atol=1e-6, rtol=1e-6
    )


def test_kernel_equals_the_layers():
    link, receiver = build(
        *SMALL_SPARSE,
        "link.taps=19",
        "link.pilots=24",
        "receiver.damping=0.8",
        "receiver.layers=5",
        "receiver.turbo_iterations=2",
        "receiver.early_stop=false",
    )
    _, observation = link.simulate(5, snr_db=18.0, generator=generator())
    fast = receiver(observation)
    receiver.backend = "torch"
    torch.testing.assert_close(fast.taps, receiver(observation).taps, atol=1e-4, rtol=0)


def test_sparse_channel_statistics():
    taps = build("link=ofdm_sparse")[0].channel.sample(4000, generator())
    profile = taps.abs().square().mean(0)
    assert (taps != 0).float().mean() == pytest.approx(0.25, abs=0.003) and profile.sum() == pytest.approx(
        1, abs=0.01
    )
    assert profile[64:128].sum() / profile[:64].sum() == pytest.approx(0.5, abs=0.02)


def test_channel_estimates_rank_as_in_the_paper():
    link, _ = build("link=ofdm_sparse")
    sent, observation = link.simulate(6, snr_db=20.0, generator=generator())
    two_passes = ("receiver.turbo_iterations=2", "receiver.early_stop=false")
    nmse = [
        nmse_db(build("link=ofdm_sparse", f"receiver={name}", *two_passes)[1](observation, sent), sent)
        for name in ("lmmse", "lasso", "support_genie", "rbp", "bit_support_genie")
    ]
    assert nmse == sorted(nmse, reverse=True) and nmse[3] < nmse[4] + 1.5


def test_256_qam_decodes_from_training_bits_alone():
    link, receiver = build(
        "link=ofdm_sparse",
        "link.qam=256",
        "link.pilots=0",
        "link.training_bits=512",
        "link.spectral_efficiency=3.75",
    )
    sent, observation = link.simulate(8, snr_db=20.0, generator=generator())
    assert frame_errors(receiver(observation), sent) == 0
