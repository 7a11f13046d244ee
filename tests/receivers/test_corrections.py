"""Settings one key away from the papers', at full size."""

import pytest
import torch
from helpers import build, frame_errors, generator, nmse_db

from unfold.config.weights import resolve
from unfold.priors import ChannelStatistics
from unfold.receivers import Checkpoint
from unfold.receivers.prior_source import find_statistics


def decode(words, level, frames):
    link, receiver = build(*words.split())
    sent, observation = link.simulate(frames, ebn0_db=level, generator=generator())
    return receiver(observation, sent), sent


@pytest.mark.parametrize(
    ("words", "level"),
    [
        ("link=sc_uwb receiver=pbigamp receiver.layers=8", 20),
        ("link=sc_uwb receiver=pbigamp link.block_length=2048", 9),
        ("link=sc_uwb receiver=pbigamp link.guard=zero", 40),
        ("link=sc_underwater receiver=mp_turbo", 40),
        ("link=sc_underwater link.velocity=1", 15),
        ("link=sc_underwater link.velocity=-1 receiver=ep", 40),
        ("link=sc_underwater link.qam=64 receiver=known_channel", 30),
        ("link=sc_underwater link.qam=64 link.fading=jakes link.velocity=0 receiver=ep", 30),
        ("link.pilots=96 receiver=gamp receiver.start=pilots", 11),
        ("link.pilots=96 receiver=gamp_trained", 30),
    ],
)
def test_it_decodes(words, level):
    assert frame_errors(*decode(words, level, 50)) <= 1


@pytest.mark.parametrize(
    "words",
    [
        "link=sc_uwb receiver=pbigamp",
        "link=sc_uwb receiver=ep",
        "link=sc_uwb receiver=td_dfe",
        "receiver=gamp",
    ],
)
def test_a_frame_that_stops_early_comes_near_the_least_squares_error(words):
    link, _ = build(*words.split())
    for level in (20, 40):
        least_squares = 10 * torch.tensor(link.channel.taps / link.layout.samples).log10() - link.snr_db(
            level
        )
        assert nmse_db(*decode(words, level, 16)) < least_squares + 2


def test_untrained_keeps_the_depth_and_decoder_of_the_weights():
    trained, untrained = (
        resolve(["receiver=gamp_trained", f"untrained={flag}"]) for flag in ("false", "true")
    )
    assert untrained["checkpoint"] is None and untrained["receiver"] == trained["receiver"]
    assert (untrained["receiver"]["turbo_iterations"], untrained["receiver"]["layers"]) == (6, 4)


def test_weights_of_release_0_1_keep_the_start_that_they_were_trained_for(tmp_path):
    stored = Checkpoint.load(resolve(["link=sc_uwb", "receiver=pbigamp_trained"])["checkpoint"])
    node = stored.config["receiver"]
    del node["start"], node["measure_noise"]
    node["doppler_search_hz"] = 9.0
    stored.save(tmp_path / "old.pt")
    node = resolve(["link=sc_uwb", "receiver=pbigamp_trained", f"checkpoint={tmp_path / 'old.pt'}"])[
        "receiver"
    ]
    assert (node["start"], node["measure_noise"], node["doppler_search_hz"]) == ("zero", False, None)


def test_an_underwater_prior_of_release_0_1_moves_with_the_rays(tmp_path):
    channel = build("link=sc_underwater")[0].channel
    taps = channel.sample(200, generator()).roll(-channel.lead, 1)
    ChannelStatistics.fit(taps, {"model": "rays", "taps": 240}).save(tmp_path / "old.pt")
    profile = find_statistics(channel, tmp_path / "old.pt")[0].power_profile
    assert sorted(profile.topk(3).indices.tolist()) == [round(delay) for delay in channel.delays]
