import pytest
import torch
from helpers import SMALL_UWB, all_words, build, dft, frame_errors, generator, nmse_db

from unfold.equalizers.ofdm.subcarriers import Subcarriers


def table_one(y, noise, beta, points, big, variances, iterations):
    """The paper's Table 1 and equations (3) to (11), with explicit matrices."""
    phi = dft(len(y), len(big))
    x, mu_x, u = torch.zeros(len(big)).cdouble(), (1 - big) * variances[0] + big * variances[1], 0
    for _ in range(iterations):
        mu_z = mu_x.sum()
        p = phi @ x - mu_z * u
        spread = points.abs() ** 2 * mu_z + noise
        xi = beta * torch.exp(-((y[:, None] - points * p[:, None]).abs() ** 2) / spread) / spread
        xi /= xi.sum(1, keepdim=True)
        zeta = points.abs() ** 2 * mu_z / spread
        e_k = (y[:, None] / points - p[:, None]) * zeta
        e = (xi * e_k).sum(1)
        mu_e = (xi * ((e_k - e[:, None]).abs() ** 2 + noise * zeta / points.abs() ** 2)).sum(1)
        u, mu_r = e / mu_z, 1 / ((1 - mu_e.clamp_max(0.99 * mu_z) / mu_z) / mu_z).sum()
        r = x + mu_r * phi.mH @ u
        gamma, density = (
            1 / (1 + mu_r / variances),
            -(r.abs() ** 2) / (variances + mu_r) - (variances + mu_r).log(),
        )
        alpha = torch.sigmoid(big.logit() + density[1] - density[0])
        mix = alpha * gamma[1] + (1 - alpha) * gamma[0]
        x, mu_x = mix * r, alpha * (1 - alpha) * (gamma[1] - gamma[0]) ** 2 * r.abs() ** 2 + mu_r * mix
    return x, mu_x.sum()


def test_layers_equal_table_one():
    link, receiver = build(
        *SMALL_UWB, "receiver.markov=false", "receiver.layers=4", "receiver.early_stop=false"
    )
    equalizer, layout = receiver.double().equalizer, link.double().layout
    _, observation = link.simulate(1, ebn0_db=10.0, generator=generator())
    samples, noise = observation.samples[0, :1], observation.noise_variance[None]
    llr = layout.to_grid(torch.randn(1, layout.n).double())[0, :1]
    messages = equalizer.estimate(Subcarriers(samples, noise, llr), equalizer.cold_start(samples, None), 0)
    labels, prior = all_words(4), equalizer.prior
    beta = torch.sigmoid(llr[0].T[:, None] * (1 - 2 * labels)).prod(-1)
    points = layout.constellation.map(labels.T)
    taps, variance = table_one(
        samples[0], noise[0], beta, points, prior.logits.softmax(0)[1], prior.log_variances.exp(), 4
    )
    torch.testing.assert_close(messages.taps[0], taps)
    torch.testing.assert_close(messages.variance[0, 0], variance)


@pytest.mark.parametrize(
    "options",
    [
        ("receiver.early_stop=false",),
        ("receiver.start=pilots", "receiver.tolerance=0"),
        (
            "receiver.early_stop=false",
            "receiver.guard=floor",
            "receiver.warm_start=true",
            "link.subcarriers=32",
            "link.taps=13",
            "link.pilots=12",
        ),
        ("receiver.early_stop=false", "link.subcarriers=61", "receiver.prior_update=layer"),
        ("receiver.tolerance=0.05", "link.subcarriers=256", "link.pilots=40", "link.qam=64"),
    ],
)
def test_kernels_equal_the_layers_at_any_knob_values(options):
    depth = (
        "receiver.layers=4",
        "receiver.equalizer_iterations=2",
        "receiver.turbo_iterations=2",
        "receiver.share=[]",
    )
    link, receiver = build(*SMALL_UWB, *depth, "receiver.decoder.iterations=3", *options)
    for parameter in receiver.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    _, observation = link.simulate(6, ebn0_db=9.0, generator=generator())
    receiver.backend = "numba"
    fast = receiver(observation)
    receiver.backend = "torch"
    slow = receiver(observation)
    torch.testing.assert_close(fast.taps, slow.taps, atol=1e-4, rtol=0)
    torch.testing.assert_close(fast.llr, slow.llr, atol=1e-2, rtol=1e-3)


def test_gamp_decodes_where_the_pilot_aided_receivers_fail():
    link, gamp = build()
    sent, observation = link.simulate(24, ebn0_db=10.0, generator=generator())
    decoded = gamp(observation)
    assert frame_errors(decoded, sent) == 0 and decoded.success.all() and nmse_db(decoded, sent) < -19
    for name in ("lmmse", "lasso"):
        decoded = build(f"receiver={name}")[1](observation, sent)
        assert frame_errors(decoded, sent) > 18 and -14 < nmse_db(decoded, sent) < -11


def test_the_markov_chain_helps():
    link, _ = build()
    sent, observation = link.simulate(24, ebn0_db=10.0, generator=generator())
    receivers = [build(f"receiver.markov={on}", "receiver.turbo_iterations=1")[1] for on in (True, False)]
    with_chain, without = (nmse_db(receiver(observation), sent) for receiver in receivers)
    assert with_chain < without - 0.2


def test_a_prior_fitted_on_measurements_beats_lmmse(data, command):
    assert (
        command("fit-prior", f"link.channel_file={data / 'channels/apartment_fit.npy'}", "output=p.pt")[0]
        == 0
    )
    setup = (
        f"link.channel_file={data / 'channels/apartment_test.npy'}",
        "receiver.prior_file=p.pt",
        "backend=numba",
    )
    link, gamp = build(*setup)
    sent, observation = link.simulate(64, ebn0_db=10.0, generator=generator())
    assert (
        nmse_db(gamp(observation), sent) < nmse_db(build(*setup, "receiver=lmmse")[1](observation), sent) - 3
    )
