import math

import numpy as np
import pytest
import torch
from helpers import SMALL, build, generator
from scipy import integrate, stats

import unfold
from unfold.pictures import information, watching


def j_function(spread):
    density = stats.norm(spread**2 / 2, spread).pdf
    return (
        1
        - integrate.quad(
            lambda llr: density(llr) * np.logaddexp(0, -llr) / math.log(2), -60, 120, points=[0]
        )[0]
    )


@pytest.mark.parametrize("factor", [0.5, 1.0, 2.0])
@pytest.mark.parametrize("spread", [0.5, 2.0, 5.0])
def test_information_is_the_j_function_whatever_the_llrs_scale(spread, factor):
    bits = torch.randint(2, (400_000,), generator=generator())
    llr = (1 - 2 * bits) * spread**2 / 2 + spread * torch.randn(len(bits))
    assert information.information(factor * llr, bits) == pytest.approx(j_function(spread), abs=0.006)
    assert information.information(0 * llr, bits) == 0


def test_the_exit_chart_of_bpsk_is_flat_at_its_capacity_and_the_trajectory_meets_both_curves():
    link, receiver = build("link=awgn", "link.code_length=1000")
    equalizer, decoder, path = (
        line.get_xydata() for line in unfold.pictures.exit_chart(link, receiver, 1.0).axes[0].lines
    )
    assert (
        equalizer[:, 1] == pytest.approx(j_function(2 * 10**0.05), abs=0.01) and path[1, 1] == equalizer[0, 1]
    )
    assert np.interp(path[2, 0], decoder[:14, 0], decoder[:14, 1]) == pytest.approx(path[2, 1], abs=0.03)
    assert decoder[0].tolist() == [0, 0] and decoder[-1, 0] > 0.99


@pytest.mark.parametrize(
    "overrides",
    [(*SMALL["ofdm_uwb"], "receiver=gamp"), (*SMALL["sc_uwb"], "receiver=ep"), SMALL["nr"]],
    ids=lambda each: each[0],
)
def test_far_above_the_noise_the_symbols_lie_on_the_points_that_colour_them(overrides):
    link, receiver = build(*overrides)
    axes = unfold.pictures.constellations(link, receiver, 35.0).axes[-1]
    symbols, points = axes.collections[0].get_offsets(), axes.lines[0].get_xydata()
    distances = np.linalg.norm(symbols[:, None] - points, axis=-1)
    assert np.median(distances.min(1)) < 0.15
    assert np.mean(distances.argmin(1) * 7 % 10 == axes.collections[0].get_array()) > 0.95
    assert "demap" not in vars(receiver.equalizer.layout.constellation)


def test_the_channel_and_the_learned_values_are_the_receivers_own():
    link, receiver = build("link=sc_uwb", "receiver=ep_trained")
    sent, observation = watching.frames_for(link, 9.0, 0, 1)
    drawn = unfold.pictures.channel(link, receiver, 9.0).axes[0].lines[0].get_ydata()
    assert np.allclose(drawn, receiver(observation).taps[0, 0].abs()) and np.allclose(
        drawn, sent.taps[0, 0].abs(), atol=0.1
    )
    axes = next(
        each for each in unfold.pictures.learned_values(receiver).axes if each.get_title() == "cavity"
    )
    assert axes.lines[1].get_ydata().tolist() == [
        receiver.equalizer.stack.layer(1, index).cavity().item() for index in range(3)
    ]


def test_the_command_draws_what_applies_and_says_why_not(command, refused, tmp_path):
    code, said, _ = command("show", *SMALL["ofdm_doppler"], "ebn0_db=10", "out=a", "format=svg")
    assert code == 0 and "No exit_chart: em_kalman: a TrackingReceiver" in said
    assert {path.name for path in (tmp_path / "a").iterdir()} == {"channel.svg", "learned_values.svg"}
    assert (
        "No channel" in command("show", *SMALL["awgn"], "out=b")[1]
        and (tmp_path / "b/exit_chart.png").exists()
    )
    assert "one level" in refused("show", "ebn0_db=[1,2]") and "format" in refused("show", "format=gif")
