import json
from pathlib import Path

import pytest
import torch
from helpers import SMALL, build, generator, read_csv

import unfold
from unfold import Decoded, Observation, Sent
from unfold.evaluation.closed_forms import neighbour_correlation
from unfold.evaluation.tally import score
from unfold.evaluation.trouble import KINDS, curve_warnings, find_trouble, point_warnings
from unfold.modulation.pulses import raised_cosine


def test_blocks_are_judged_by_their_error_beside_the_noise():
    taps, bits = torch.ones(4, 2, 1, dtype=torch.complex64), torch.zeros(4, 1, dtype=torch.int8)
    error = torch.tensor([[0.1, 0.1], [0.9, 0.1], [0.3, 0.3], [0.3, 0.1]])[..., None]
    llr, drift = torch.tensor([[-1.0], [1], [1], [-1]]), torch.tensor([[0.1, 0.0]] * 4)
    decoded = Decoded(llr, llr, llr[:, 0] > 0, llr, taps=taps + error)
    trouble = find_trouble(
        decoded, Sent(bits, bits, taps, taps, drift=drift), Observation(taps, torch.full((4,), 0.01))
    )
    assert {kind: each.tolist() for kind, each in vars(trouble).items()} == {
        "diverged_blocks": [0, 1, 0, 0],
        "edge_blocks": [0, 0, 0, 0],
        "misfit_blocks": [0, 0, 0, 1],
        "drifting_blocks": [1, 0, 0, 1],
    }


@pytest.mark.parametrize(
    ("count", "errors", "warns"), [(1, 1, False), (5, 100, False), (5, 20, True), (20, 0, True)]
)
def test_only_trouble_that_is_not_rare_warns(count, errors, warns):
    row = dict.fromkeys(KINDS, 0) | {
        "ebn0_db": 9,
        "frames": 1000,
        "frame_errors": errors,
        "edge_blocks": count,
    }
    assert bool(point_warnings(row, 1, {})) == warns


def test_a_curve_warns_only_if_it_rises_significantly():
    def row(level, low, high):
        rates = {"fer": (low + high) / 2, "fer_low": low, "fer_high": high, "nmse_db": None}
        return dict.fromkeys(KINDS, 0) | {"ebn0_db": level, "snr_db": level} | rates

    assert curve_warnings([row(10, 0.0, 0.02), row(20, 0.01, 0.05)], {}) == []
    (line,) = curve_warnings(
        [row(30, 0.03, 0.2), row(10, 0.0, 0.02), row(20, 0.01, 0.05)], {"misfit_blocks": "KEY"}
    )
    assert "10 dB" in line and "30 dB" in line and line.endswith("try KEY")


def test_rounding_is_no_rise_of_the_nmse():
    def row(level, nmse):
        rates = {"nmse_db": nmse, "nmse_db_low": nmse - 0.1, "nmse_db_high": nmse + 0.1, "fer": None}
        return dict.fromkeys(KINDS, 0) | {"ebn0_db": level, "snr_db": level} | rates

    assert curve_warnings([row(0, -149), row(10, -146)], {}) == []
    assert len(curve_warnings([row(0, -49), row(10, -46)], {})) == 1


def test_only_the_users_whose_blocks_are_lost_count_as_lost():
    link, receiver = build(*SMALL["nr"], "receiver=ls_lmmse", "link.mcs=12", "link.doppler_hz=[0,2000]")
    scores = score(receiver, *link.simulate(16, snr_db=35.0, generator=generator()), link.words)
    lost, blamed = scores.bit_errors[:, -1] > 0, scores.trouble.misfit_blocks > 0
    assert blamed.any() and (lost[::2] != lost[1::2]).any() and not (blamed & ~lost).any()


@pytest.mark.parametrize(
    ("blocks", "count", "words"),
    [(1, 90, ["90 of the 123 lost frames"]), (4, 272, ["the 123 lost frames", "272 of 492 blocks"])],
)
def test_a_warning_tells_blocks_from_lost_frames(blocks, count, words):
    row = dict.fromkeys(KINDS, 0) | {"ebn0_db": 9, "frames": 400, "frame_errors": 123, "misfit_blocks": count}
    (line,) = point_warnings(row, blocks, {})
    assert all(each in line for each in words)


def test_the_demonstration_has_no_trouble_and_no_receiver_beats_its_bound(command):
    code, output, error = command("demo", "stop.max_frames=16")
    rows = read_csv("runs/demo/results.csv")
    assert (code, error) == (0, "") and {row[kind] for row in rows for kind in KINDS} == {"0"}
    assert "known_channel (bound)" in output and "lasso (genie)" in output
    assert {row["receiver"] for row in rows if row["bound"] == "True"} == {"known_channel"}


@pytest.mark.parametrize(
    ("words", "column", "advice"),
    [
        ("link=sc_uwb receiver=mp_turbo ebn0_db=20", "misfit_blocks", "receiver.layers=24"),
        ("link.pilots=96 receiver=gamp ebn0_db=20", "diverged_blocks", "receiver.start=pilots"),
        (
            "link=sc_underwater link.qam=64 link.velocity=0 link.doppler_spread_hz=0.5 receiver=ep ebn0_db=30",
            "drifting_blocks",
            "link.fading=jakes",
        ),
        (
            "link=sc_underwater link.velocity=0.8 receiver.doppler_search_hz=9 ebn0_db=15",
            "edge_blocks",
            "receiver.doppler_search_hz",
        ),
    ],
)
def test_a_run_counts_its_trouble_and_names_the_key_that_cures_it(command, words, column, advice):
    code, _, error = command("evaluate", *words.split(), "stop.max_frames=48", "out=a")
    assert code == 0 and advice in error and int(read_csv("a/results.csv")[0][column]) > 1
    advice = advice if "=" in advice else f"{advice}=20"
    _, _, error = command("evaluate", *words.split(), advice, "stop.max_frames=48", "out=b")
    assert error == "" and int(read_csv("b/results.csv")[0]["frame_errors"]) <= 1


def test_points_of_release_0_1_open_and_stay_a_curve_of_their_own(command):
    words = ("evaluate", *SMALL["awgn"], "ebn0_db=3", "stop.max_frames=8", "out=a")
    command(*words)
    (path,) = Path("a/points").glob("*.json")
    stored = json.loads(path.read_text())
    del stored["release"], stored["tally"]["trouble"]
    path.with_name(path.name.replace(stored["curve"], "c0")).write_text(
        json.dumps(stored | {"version": 1, "curve": "c0"})
    )
    assert command(*words)[0] == command("plot", "a")[0] == 0
    rows = read_csv("a/results.csv")
    assert [(row["label"], row["frames"], row["diverged_blocks"]) for row in rows] == [
        ("bp release=0.1.0", "8", ""),
        (f"bp release={unfold.__version__}", "8", "0"),
    ]


def test_the_correlation_of_neighbouring_taps_equals_its_integral():
    time = torch.linspace(-200, 200, 400_001, dtype=torch.float64)
    pulse = raised_cosine(time, 0.5)
    expected = (pulse * raised_cosine(time - 1, 0.5)).sum() / pulse.square().sum()
    assert neighbour_correlation(0.5) == pytest.approx(float(expected), rel=1e-4)
