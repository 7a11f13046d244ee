import pytest
import torch
from helpers import generator

from unfold import use_backend
from unfold.channels import UWBChannel
from unfold.channels.saleh_valenzuela import sample_rays
from unfold.modulation.pulses import raised_cosine


@pytest.mark.parametrize(
    ("name", "expected"), [("CM1", 16.3), ("CM2", 19.0), ("CM3", 10.1), ("CM5", 28.8), ("CM6", 78.3)]
)
def test_mean_rms_delay_spread_of_the_reference_model(name, expected):
    channel = UWBChannel(environment=name)
    draws = channel.draws(generator())
    owner, cluster_delay, strength = channel.draw_clusters(3000, draws)
    delay, gain = channel.draw_rays(strength, draws)
    delay = (delay + cluster_delay[:, None]).double()
    moments = [
        torch.zeros(3000).double().index_add(0, owner, (gain.abs() ** 2 * delay**i).sum(1)) for i in range(3)
    ]
    spread = (moments[2] / moments[0] - (moments[1] / moments[0]) ** 2).sqrt()
    assert spread.mean() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_rays_are_filtered_by_the_pulse(backend):
    delay, gain = 60 * torch.rand(5, 9) - 10, torch.randn(5, 9, dtype=torch.complex64)
    delay[0, :2] = torch.tensor([3.0, 7.5])
    time = torch.arange(40) - delay[..., None]
    expected = (gain[..., None] * raised_cosine(time, 0.5) * (time.abs() < 8)).sum(1)
    with use_backend(backend):
        torch.testing.assert_close(sample_rays(delay, gain, 40, 0.5), expected, atol=1e-5, rtol=0)


def test_unit_energy_and_timing():
    powers = UWBChannel().sample(1500, generator()).abs().square()
    torch.testing.assert_close(powers.sum(1), torch.ones(1500))
    assert powers.mean(0)[:18].sum() < 1e-3 and 20 <= powers.mean(0).argmax() <= 23
