import numpy as np
import pytest
import torch
from helpers import SMALL_SC, all_words, build, complex_normal, dft, frame_errors, generator, nmse_db

from unfold import use_backend
from unfold.equalizers.single_carrier.blocks import Blocks
from unfold.equalizers.single_carrier.dfe import time_domain_taps
from unfold.equalizers.single_carrier.pbigamp import PBiGAMPLayer, PBiGAMPMessages
from unfold.equalizers.single_carrier.start import linear_taps
from unfold.links.single_carrier import chu_sequence
from unfold.modulation import QAM
from unfold.modulation.sums import symbol_posterior
from unfold.priors import EMPrior, GaussianMixturePrior

PRIORS = ["G-iid", "2GM-iid", "2GM-EM", "3GM-EM", "G-ind", "2GM-ind", "2GM-nnd"]


def symbol_moments(qam, q, variance, llr):
    """Equations (43) to (46)."""
    labels = all_words(qam.bits)
    points = qam.map(labels.T)
    weight = (-((q[:, None] - points).abs() ** 2) / variance - llr.T @ labels.T.to(llr.dtype)).softmax(1)
    mean = (weight * points).sum(1)
    return mean, (weight * (points - mean[:, None]).abs() ** 2).sum(1)


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("order", [2, 4, 16, 256])
def test_symbol_denoiser_equals_the_sum_over_points(order, backend):
    qam = QAM(order)
    q, llr = complex_normal(21).cfloat(), 2 * torch.randn(qam.bits, 21)
    with use_backend(backend):
        mean, variance = symbol_posterior(q[None] / 0.2, torch.tensor([[5.0]]), llr[None], qam.levels)
    torch.testing.assert_close((mean[0], variance[0]), symbol_moments(qam, q, 0.2, llr))


def test_one_layer_equals_the_general_bilinear_update():
    """PBiGAMP for z_m = Σ x_n·Z[m, n, l]·h_l with any tensor Z, here that of equation (19)."""
    tiny = ("link.block_length=12", "link.taps=3", "link.pilots=3", "link.blocks=4", "receiver.prior=2GM-EM")
    layout, size, noise = build(*SMALL_SC, *tiny)[0].double().layout, 12, 0.1
    unitary = dft(size, size) / size**0.5
    z = unitary[:, :, None] * unitary[:, None, :3]
    llr, q_old, data = torch.randn(4, 7).double(), complex_normal(7), layout.places
    x, vx = layout.pilot_symbols().clone(), torch.zeros(size).double()
    x[data], vx[data] = symbol_moments(layout.constellation, q_old, 0.5, llr)
    h, vh, s, samples = (
        complex_normal(3),
        0.2 * torch.rand(3).double(),
        complex_normal(size),
        complex_normal(size),
    )
    y, noise_w = unitary @ samples / size**0.5, noise / size

    with_h, with_x = torch.einsum("mnl,l->mn", z, h), torch.einsum("mnl,n->ml", z, x)
    vp_bar = with_h.abs() ** 2 @ vx + with_x.abs() ** 2 @ vh
    vp = vp_bar + torch.einsum("mnl,n,l->m", z.abs() ** 2, vx, vh)
    p = with_h @ x - s * vp_bar
    vz = noise_w * vp / (noise_w + vp)
    vs, s_new = (1 - vz / vp) / vp, (vz * (y / noise_w + p / vp) - p) / vp
    vr, vq = 1 / (vs @ with_x.abs() ** 2), 1 / (vs @ with_h.abs() ** 2)
    r = h + vr * (s_new @ with_x.conj()) - vr * h * torch.einsum("m,mnl,n->l", vs, z.abs() ** 2, vx)
    q = x + vq * (s_new @ with_h.conj()) - vq * x * torch.einsum("m,mnl,l->n", vs, z.abs() ** 2, vh)

    prior, zero = (
        GaussianMixturePrior(torch.ones(1, 3), torch.ones(1, 3)).double(),
        torch.zeros(1, 1, size).cdouble(),
    )
    given = Blocks(
        (unitary @ samples)[None, None], torch.full((1, 1, 1), noise, dtype=torch.float64), llr[None]
    )
    seen = zero.index_copy(2, data, 2 * q_old[None, None]), torch.full((1, 1, 1), 2.0).double()
    old = PBiGAMPMessages(
        h[None, None], vh.sum().view(1, 1, 1), *seen, None, s[None, None] / size**0.5, zero.real, zero, zero
    )
    new = PBiGAMPLayer(damping=1.0).double()(given, old, prior, layout).map(lambda each: each[0])
    torch.testing.assert_close(new.taps[0], r / (1 + vr))
    torch.testing.assert_close(new.tap_variance[0, 0], (vr / (1 + vr)).sum())
    torch.testing.assert_close(new.linear[0, data] / new.precision[0], q[data])
    torch.testing.assert_close(1 / new.precision[0, 0], vq[0])


def test_least_squares_recovers_noiseless_taps():
    block, taps = complex_normal(1, 1, 32), complex_normal(1, 1, 5)
    samples = torch.fft.ifft(torch.fft.fft(block) * torch.fft.fft(taps, 32))
    noise = torch.full((1, 1, 1), 1e-12).double()
    torch.testing.assert_close(time_domain_taps(samples, block, 0 * block.real, noise, 5)[0], taps)


def test_em_prior_learns_the_mixture_from_one_block():
    taps = complex_normal(1, 4000) * torch.where(torch.rand(4000) < 0.1, 2.3e-3, 2.3e-5).sqrt()
    estimate, prior = (taps + 1e-5**0.5 * complex_normal(1, 4000)).cfloat(), EMPrior(4000)
    belief = prior.start(1)
    for _ in range(40):
        belief = prior.update(estimate, torch.tensor([[1e-5]]), belief)
    torch.testing.assert_close(belief[0], torch.tensor([[0.9, 0.1], [2.3e-5, 2.3e-3]]), rtol=0.15, atol=0)


@pytest.mark.parametrize("length", [63, 64])
def test_chu_sequences_have_flat_spectra(length):
    np.testing.assert_allclose(np.abs(np.fft.fft(chu_sequence(length))), length**0.5)


@pytest.mark.parametrize(("guard", "energy"), [("unique_word", 512), ("zero", 449)])
def test_blocks_equal_linear_convolution_and_eb_counts_their_energy(guard, energy):
    link, _ = build("link=sc_uwb", f"link.guard={guard}", "link.blocks=2")
    sent, observation = link.simulate(1, ebn0_db=100.0, generator=generator())
    linear = np.convolve(sent.symbols[0].flatten(), sent.taps[0, 1])[512:1024]
    np.testing.assert_allclose(observation.samples[0, 1], linear, atol=1e-4)
    assert (link.code.n, link.code.k) == (3080, 1024)
    assert energy / 512 / float(observation.noise_variance) == pytest.approx(1e10)


@pytest.mark.parametrize("name", ["pbigamp", "ep"])
def test_every_prior_decodes_and_sparse_ones_estimate_better(name):
    nmse = {}
    for prior in PRIORS:
        link, receiver = build(
            "link=sc_uwb",
            f"receiver={name}",
            f"receiver.prior={prior}",
            "receiver.early_stop=false",
            "receiver.turbo_iterations=8",
        )
        sent, observation = link.simulate(12, ebn0_db=13.0, generator=generator())
        decoded = receiver(observation)
        nmse[prior] = nmse_db(decoded, sent)
        assert frame_errors(decoded, sent) == 0, prior
    assert nmse["G-iid"] == pytest.approx(
        10 * np.log10(64 / 512 / 20), abs=1
    )  # least squares on known symbols
    assert max(value for prior, value in nmse.items() if "GM" in prior) < nmse["G-iid"] - 1.5


@pytest.mark.parametrize("name", ["pbigamp", "ep"])
def test_the_first_pass_converges_beside_a_silent_guard(name):
    link, receiver = build(
        "link=sc_uwb", "link.guard=zero", f"receiver={name}", "receiver.turbo_iterations=1"
    )
    sent, observation = link.simulate(32, ebn0_db=12.0, generator=generator())
    assert nmse_db(receiver(observation), sent) < -13


def test_the_first_estimate_nears_lmmse_with_matrices():
    block, taps, profile = (
        complex_normal(1, 64),
        complex_normal(1, 4),
        torch.tensor([0.4, 0.3, 0.2, 0.1]).double(),
    )
    variances, noise = 0.1 + torch.rand(1, 64).double(), torch.tensor([[0.1]]).double()
    matrix = torch.stack([block[0].roll(lag) for lag in range(4)], 1)
    samples = matrix @ taps[0] + complex_normal(64)
    weight = 1 / (0.1 + torch.stack([variances[0].roll(lag) for lag in range(4)], 1) @ profile)
    expected = torch.linalg.solve(
        matrix.mH @ (weight[:, None] * matrix) + (1 / profile).diag(), matrix.mH @ (weight * samples)
    )
    torch.testing.assert_close(linear_taps(samples[None], block, variances, noise, profile)[0][0], expected)
