import subprocess
import sys

import h5py
import numpy as np
import pytest
import torch
from helpers import build, frame_errors, generator
from soundings import RATES, moving_taps, save_uwa, save_watermark, wandering_phase

from unfold import UnfoldError
from unfold.channels.replay import Excerpts
from unfold.modulation.pulses import PULSE_REACH, raised_cosine

SYMBOL_RATE, FS, START = 2000, 48_000, 700
LINK = (
    "link=sc_underwater",
    f"link.symbol_rate={SYMBOL_RATE}",
    "link.block_length=400",
    "link.pilots=160",
    "link.taps=40",
)


def pulses(link, block, time):
    """The packet at baseband, `time` symbols after its start."""
    shapes = raised_cosine(torch.from_numpy(time[:, None] - PULSE_REACH - np.arange(440)), 0.25).numpy()
    return shapes @ link.with_prefix(block)[0].numpy()


def replayed(link, hydrophone):
    block = link.transmit(link.draws(generator()).bits(1, link.code.k)).symbols[0]
    return block, link.paths(
        block, Excerpts(torch.tensor([hydrophone]), torch.tensor([START]), torch.zeros(1))
    )[0].numpy()


def misfit_db(ours, theirs):
    """After a real gain, since our channel is scaled to unit energy."""
    theirs = theirs * np.linalg.norm(ours) / np.linalg.norm(theirs)
    return 20 * np.log10(np.linalg.norm(ours - theirs) / np.linalg.norm(ours))


@pytest.mark.parametrize(
    "extra", [{}, {"theta_hat": 1}, {"phi_hat": 1}, {"phi_hat": 1, "f_resamp": 1.001}, {"f_resamp": 0.9995}]
)
def test_the_links_samples_are_those_of_the_uwa_channels_package(tmp_path, extra):
    from uwa_channels import replay

    more = {name: wandering_phase() if name.endswith("hat") else value for name, value in extra.items()}
    if "theta_hat" in more:  # the package keeps this phase's value at the start, which no receiver can tell
        more["theta_hat"] -= more["theta_hat"][:, 2 * START, None]
    path = save_uwa(tmp_path / "sea.mat", moving_taps(), **more)
    link = build(*LINK, f"link.channel_file={path}", "link.antennas=2", "receiver=ep_moving")[0]
    block, ours = replayed(link, 1)
    time = np.arange(24 * 480) / FS
    passband = (pulses(link, block, time * SYMBOL_RATE) * np.exp(2j * np.pi * RATES["fc"] * time)).real
    with h5py.File(path) as file:
        output = replay(passband, FS, [1], file, start=2 * START)[:, 0]
    spectrum = np.fft.fft(output * np.exp(-2j * np.pi * RATES["fc"] * np.arange(len(output)) / FS))
    baseband = np.fft.ifft(spectrum * (abs(np.fft.fftfreq(len(output), 1 / FS)) < 3000))
    assert misfit_db(ours, baseband[24 * (40 + link.channel.skip + np.arange(400))]) < -40


def test_a_watermark_replay_is_the_sum_that_defines_it(tmp_path):
    taps, speed = moving_taps()[:, 0], 1.2
    link = build(*LINK, f"link.channel_file={save_watermark(tmp_path / 'NOF1_001.mat', taps, speed)}")[0]
    block, ours = replayed(link, 0)
    since = 40 + link.channel.skip + np.arange(400.0)
    time, total = since * (1 - speed / 1500), 0
    for delay in np.flatnonzero(taps[:, 0]):
        gain = np.interp((START + time) / SYMBOL_RATE, np.arange(60) / RATES["fs_time"], taps[delay])
        total = total + gain * pulses(link, block, time - delay / 2)
    assert misfit_db(ours, total * np.exp(2j * np.pi * RATES["fc"] * (time - since) / SYMBOL_RATE)) < -40


def test_both_matlab_versions_and_a_set_of_watermark_files_give_the_chosen_hydrophones(tmp_path):
    taps = moving_taps(hydrophones=3)
    for index in range(3):
        save_watermark(tmp_path / f"KAU1_00{index + 1}.mat", taps[:, index])
    paths = [
        save_uwa(tmp_path / "new.mat", taps),
        save_uwa(tmp_path / "old.mat", taps, False),
        tmp_path / "KAU1_001.mat",
    ]
    chosen = ("link.antennas=2", "link.channel_format.hydrophones=[2,0]")
    new, old, watermark = (build(*LINK, f"link.channel_file={path}", *chosen)[0] for path in paths)
    alone = build(*LINK, f"link.channel_file={save_uwa(tmp_path / 'one.mat', taps[:, 2:])}")[0]
    assert torch.equal(new.channel.knots, old.channel.knots) and torch.equal(
        new.channel.knots[:1], alone.channel.knots
    )
    assert -60 < misfit_db(replayed(watermark, 0)[1], replayed(new, 0)[1]) < -30


@pytest.mark.parametrize("antennas", [1, 2])
def test_following_a_replayed_channel_decodes_it_and_the_truth_explains_it(tmp_path, antennas):
    path = save_uwa(tmp_path / "sea.mat", moving_taps(), phi_hat=wandering_phase())
    lost = {}
    for name in ("ep_moving", "known_channel", "ep_universal"):
        link, receiver = build(
            *LINK, f"link.channel_file={path}", f"link.antennas={antennas}", f"receiver={name}", "link.qam=16"
        )
        sent, observation = link.simulate(12, snr_db=18.0, generator=generator())
        lost[name] = frame_errors(receiver(observation, sent), sent)
    assert lost["ep_moving"] == lost["known_channel"] == 0 < lost["ep_universal"]
    power = float(sent.taps.abs().square().sum(-1).mean() + sent.drift.mean())
    assert (
        power == pytest.approx(float(observation.samples.abs().square().mean()), rel=0.05)
        and 0.8 < power < 1.2
    )


@pytest.mark.parametrize(
    ("changes", "words", "cause"),
    [
        ({}, ["link.antennas=3"], "has hydrophones 0 to 1"),
        ({}, ["link.channel_format.hydrophones=[0,1]"], "one for each antenna"),
        ({}, ["link.symbol_rate=5000"], "lower link.symbol_rate"),
        ({}, ["link.block_length=4000"], "a block needs"),
        ({"phi_hat": np.zeros((3, 50))}, [], "phi_hat must be"),
        ({"theta_hat": np.full((2, 50), np.nan)}, [], "theta_hat holds NaN"),
        ({"f_resamp": 2.0}, [], "f_resamp"),
    ],
)
def test_a_file_that_cannot_serve_is_refused_with_the_cause(tmp_path, changes, words, cause):
    with pytest.raises(UnfoldError, match=cause):
        build(*LINK, f"link.channel_file={save_uwa(tmp_path / 'sea.mat', moving_taps(), **changes)}", *words)


def test_paths_beyond_the_prefix_are_replayed_with_a_warning(tmp_path, caplog):
    link = build(*LINK, f"link.channel_file={save_uwa(tmp_path / 'sea.mat', moving_taps())}", "link.taps=8")[
        0
    ]
    assert "lies outside link.taps=8" in caplog.text
    sent, observation = link.simulate(20, snr_db=60.0, generator=generator())
    assert observation.samples.abs().square().mean() > 0.85 > sent.taps.abs().square().sum(-1).mean()


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory as Linux reports it")
def test_32_hydrophones_and_300_mb_replay_in_under_2_gb(tmp_path):
    taps = np.tile(moving_taps(290, 1, 2048), (1, 32, 1))
    path = save_uwa(tmp_path / "big.mat", taps)
    assert path.stat().st_size > 300e6
    program = (
        "import sys, unfold\n"
        "link, receiver = unfold.build(*sys.argv[1:])\n"
        "sent, observation = link.simulate(4, 10.0)\n"
        "assert observation.samples.shape[1] == 32 and receiver(observation).success.all()\n"
        "print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    )
    words = [*LINK, f"link.channel_file={path}", "link.antennas=32", "receiver=ep_moving", "device=cpu"]
    peak = subprocess.run([sys.executable, "-c", program, *words], capture_output=True, check=True).stdout
    path.unlink()
    assert int(peak) < 2e6
