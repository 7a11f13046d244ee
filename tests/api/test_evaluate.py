import io
import math

import numpy as np
import pytest
import torch
from helpers import PAIRS, SMALL, build, counts, read_csv
from scipy import special

import unfold
from unfold.core.digests import digest_of
from unfold.evaluation import curves, display

AWGN = ("link=awgn", "link.code_length=200")
KEYS = ("ebn0_db", "frames", "frame_errors", "bit_errors", "fer_low", "ber_high", "curve")


def numbers(results):
    return [[row[key] for key in KEYS] for row in results.rows]


@pytest.fixture
def decoded_frames(monkeypatch):
    """How many frames each point has simulated."""
    seen, real = [], curves.simulate_point

    def counting(receiver, source, stop, batch_size, tally):
        *_, last = real(receiver, source, stop, batch_size, tally)
        seen.append(last.frames - tally.frames)
        yield last

    monkeypatch.setattr(curves, "simulate_point", counting)
    return seen


@pytest.mark.parametrize(
    "overrides",
    [AWGN, (*SMALL["sc_uwb"], "receiver=ep"), (*SMALL["nr"], "receiver=ls_lmmse")],
    ids=lambda each: each[0],
)
def test_the_function_and_the_command_agree_and_resume_each_other(command, decoded_frames, overrides):
    def run(out, frames):
        assert (
            command(
                "evaluate",
                *overrides,
                "device=cpu",
                "ebn0_db=2",
                "seed=3",
                f"stop.max_frames={frames}",
                f"out={out}",
            )[0]
            == 0
        )

    link, receiver = build(*overrides)
    run("whole", 60)
    unfold.evaluate(link, receiver, 2, max_frames=20, seed=3, out="a")
    run("a", 60)
    run("b", 20)
    results = unfold.evaluate(link, receiver, ebn0_db=[2], max_frames=60, seed=3, out="b")
    assert decoded_frames == [60, 20, 40, 20, 40]
    assert counts("whole/results.csv") == counts("a/results.csv") == counts("b/results.csv")
    assert (
        numbers(results)
        == numbers(unfold.Results.load("whole"))
        == numbers(unfold.Results.load("a/results.csv"))
    )
    assert (
        list(results.rows[0]) == list(read_csv("whole/results.csv")[0]) and results.rows[0]["bit_errors"] > 0
    )


@pytest.mark.parametrize(
    "change",
    [
        lambda link, receiver: setattr(receiver.decoder, "iterations", 2),
        lambda link, receiver: receiver.decoder.layers[0].scale.raw.add_(1e-4),
        lambda link, receiver: setattr(receiver, "decoder_limits", (1,)),
        lambda link, receiver: receiver.equalizer.register_forward_hook(lambda *each: None),
        lambda link, receiver: receiver.double() and link.double(),
        lambda link, receiver: setattr(link, "spectral_efficiency", 0.4),
    ],
)
def test_a_changed_object_never_continues_the_old_curve(tmp_path, decoded_frames, change):
    link, receiver = build(*AWGN)
    first = unfold.evaluate(link, receiver, 2, max_frames=10, out=tmp_path)
    change(link, receiver)
    second, again = (unfold.evaluate(link, receiver, 2, max_frames=10, out=tmp_path) for _ in range(2))
    assert first.rows[0]["curve"] != second.rows[0]["curve"] == again.rows[0]["curve"]
    assert decoded_frames == [10, 10] and len(unfold.Results.load(tmp_path).labels) == 2


def test_a_function_is_known_by_its_code_and_by_all_that_it_uses():
    def digests(source, **names):
        exec(source, names)
        return digest_of(names["f"])

    helper = "def g(x): return x * {}\ndef f(x): return [g(y) + gain for y in x]"
    same = [digests(helper.format(2), gain=np.ones(3), unused=each) for each in (1, 2)]
    others = (
        digests(helper.format(3), gain=np.ones(3)),
        digests(helper.format(2), gain=np.array([1, 1, 1.001])),
    )
    assert same[0] == same[1] and len({same[0], *others}) == 3
    assert digest_of(stream := (each for each in ())) != digest_of(stream)  # nothing is known of it


@pytest.mark.parametrize(("link_name", "name"), PAIRS[::4])
def test_running_a_receiver_leaves_its_digest_alone(link_name, name):
    link, receiver = build(*SMALL[link_name], f"receiver={name}", "receiver.turbo_iterations=2")
    before = digest_of(link, receiver)
    sent, observation = link.simulate(2, 8.0)
    receiver(observation, sent)
    assert digest_of(link, receiver) == before


def test_a_numpy_function_meets_the_closed_form():
    link = unfold.links.AWGNLink(unfold.coding.code.Uncoded(100))
    forms = {
        "llr": lambda seen: seen.samples.real.numpy(),
        "bool": lambda seen: seen.samples.real.numpy() < 0,
        "float bits": lambda seen: (seen.samples.real.mul_(-1) > 0).float(),
    }
    results = unfold.evaluate(link, forms, "2:2:4", max_frames=2000, frame_errors=2000)
    assert results.labels == list(forms) and len({row["bit_errors"] for row in results.rows}) == 2
    for row in results.rows:
        assert row["ber_low"] < special.erfc(10 ** (row["ebn0_db"] / 20)) / 2 < row["ber_high"]
    crossing = results.crossing(0.02, "ber", "llr")
    assert crossing.low < crossing.value < crossing.high
    assert crossing.value == pytest.approx(20 * math.log10(special.erfcinv(0.04)), abs=0.15)
    assert math.isnan(results.crossing(1e-6, "ber", "llr").value)


def test_a_function_without_a_channel_estimate_has_no_nmse_and_the_same_frames():
    link, receiver = build(*SMALL["sc_uwb"], "receiver=ep")
    rivals = {"own": receiver, "whole": lambda seen: receiver(seen), "bits": lambda seen: receiver(seen).bits}
    own, whole, bits = unfold.evaluate(link, rivals, snr_db=np.array([4.0]), max_frames=30).rows
    assert own["bit_errors"] == whole["bit_errors"] == bits["bit_errors"] > 0
    assert own["nmse_db"] == pytest.approx(whole["nmse_db"]) and bits["nmse_db"] is None


def test_given_names_are_the_labels():
    rivals = {scale: build(*AWGN, f"receiver.decoder.scale={scale}")[1] for scale in (1, 0.9)}
    results = unfold.evaluate(build(*AWGN)[0], rivals | {"again": rivals[1]}, 2, max_frames=2)
    assert results.labels == ["1", "0.9", "again"]


def test_a_crossing_needs_errors_on_both_sides():
    crossing = unfold.evaluate(*build(*AWGN), [-2, 9], max_frames=300).crossing(0.1)
    assert math.isnan(crossing.value) and -2 <= crossing.low < crossing.high <= 9


@pytest.mark.parametrize(
    ("receiver", "options", "message"),
    [
        (
            lambda seen: seen.samples.real[:, 0],
            {},
            r"receiver: must give the information bits or their LLRs, \[frames, 100\]",
        ),
        (lambda seen: seen.samples.real.sign().long(), {}, "receiver: must give bits"),
        (lambda seen: None, {}, "receiver: expected an array"),
        (lambda seen: torch.full((len(seen.samples), 100), math.nan), {}, "diverged"),
        (lambda seen: torch.rand(len(seen.samples), 100), {}, "turn probabilities into LLRs"),
        ("bp", {}, "receiver: must be a receiver or a function"),
        (None, {"ebn0_db": []}, "ebn0_db: the list is empty"),
        (None, {"ebn0_db": [math.nan]}, "ebn0_db: should be a finite"),
        (None, {"snr_db": 1}, "give either"),
        (None, {"max_frame": 1}, "did you mean max_frames"),
    ],
)
def test_bad_arguments_are_named(receiver, options, message):
    link, own = build(*AWGN)
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.evaluate(link, receiver or own, **{"ebn0_db": 1, "max_frames": 2} | options)


def test_results_show_convert_and_save(command, tmp_path):
    label, (link, receiver) = "=<b>$x$\n%", build(*AWGN)
    results = unfold.evaluate(link, receiver, [1, 2], max_frames=50, name=label) + unfold.evaluate(
        link, receiver, 2, max_frames=50, seed=1, name="bp"
    )
    assert (
        "<b>" not in results._repr_html_()
        and "&lt;b&gt;" in results._repr_html_()
        and "Eb/N0" in repr(results)
    )
    assert results.plot()._repr_png_().startswith(b"\x89PNG") and len((results + results).rows) == 3
    for name in ("a.pdf", "a.csv", "a.dat"):
        results.save(name)
    assert b"/Type3" not in (tmp_path / "a.pdf").read_bytes() and read_csv("a.csv")[0]["receiver"].startswith(
        "'="
    )
    assert numbers(unfold.Results.load("a.csv")) == numbers(results)
    lines = [line for line in (tmp_path / "a.dat").read_text().splitlines() if not line.startswith("#")]
    table = np.genfromtxt(lines, names=True)
    assert table["b_x_fer"] == pytest.approx([row["fer"] for row in results.rows[:2]])
    assert np.isnan(table["bp_seed_1_ber"][0]) and table["ebn0_db"].tolist() == [1, 2]
    assert (
        command("plot", "a.csv", "format=dat")[0] == 0
        and (tmp_path / "curves.dat").read_text().count("\n") == 5
    )
    with pytest.raises(unfold.UnfoldError, match="label: must name one curve"):
        results.crossing(0.1)
    pytest.importorskip("pandas")
    assert results.to_dataframe()["frames"].tolist() == [50] * 3


def test_a_notebook_without_widgets_gets_a_line_of_progress(monkeypatch):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr(display.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr("sys.stderr", shown := io.StringIO())
    unfold.evaluate(*build(*AWGN), 1, max_frames=5)
    assert "bp at 1 dB" in shown.getvalue() and shown.getvalue().endswith("\r")


def test_weights_trained_in_python_serve_the_command(command):
    overrides = (*AWGN, "receiver.decoder.rule=min-sum", "receiver.decoder.iterations=5")
    link, receiver = build(*overrides)
    for steps in (4, 8):
        best = unfold.train(
            link, receiver, [2, 3], steps=steps, batch_size=32, validate_every=4, select="ber", out="run"
        )
    assert best.record["step"] > 0 and receiver.decoder.layers[0].scale() != 1
    ours = unfold.evaluate(link, receiver, 2, max_frames=200)
    assert (
        command("evaluate", *AWGN, "checkpoint=run/receiver.pt", "ebn0_db=2", "stop.max_frames=200", "out=a")[
            0
        ]
        == 0
    )
    assert (
        ours.labels == ["bp (changed)"]
        and ours.rows[0]["bit_errors"] == unfold.Results.load("a").rows[0]["bit_errors"]
    )


def own_grid(network):
    pilots = np.zeros((4, 32))
    pilots[0] = 1
    grid = unfold.ResourceGrid(pilots, pilots == 0, unfold.modulation.QAM(4).points())
    code = unfold.LDPCCode.irregular(192, 96)
    return unfold.link_for(grid, code), unfold.receiver_for(grid, code, turbo_iterations=1, denoiser=network)


def test_dropout_and_batch_statistics_stay_out_of_every_measurement(caplog):
    network = torch.nn.Sequential(torch.nn.BatchNorm1d(6), torch.nn.Dropout(0.5), torch.nn.Conv1d(6, 1, 1))
    link, receiver = own_grid(network)
    quiet = unfold.evaluate(link, receiver, 5, max_frames=16).rows[0]
    learning = unfold.evaluate(link, receiver.train(), 5, max_frames=16, batch_size=3).rows[0]
    assert (
        learning["nmse_db"] == pytest.approx(quiet["nmse_db"], abs=1e-3)
        and learning["curve"] == quiet["curve"]
    )
    assert network.training and network[0].num_batches_tracked == 0 and ".eval()" not in caplog.text
    unfold.evaluate(link, lambda seen: receiver(seen), 5, max_frames=1)
    assert "does a network lack .eval()?" in caplog.text
    seen = int(network[0].num_batches_tracked)
    unfold.train(link, receiver.eval(), 5, steps=1, batch_size=2, validation_frames=2)
    assert not network.training and network[0].num_batches_tracked in (seen, seen + 4)


def test_a_run_is_not_continued_with_other_code(tmp_path):
    def trained(factor):
        names = {"torch": torch, "__name__": "__main__"}
        exec(
            f"class Net(torch.nn.Conv1d):\n def forward(self, x): return {factor} * super().forward(x)", names
        )
        torch.manual_seed(0)
        return unfold.train(
            *own_grid(names["Net"](6, 1, 1)), 5, steps=1, batch_size=2, validation_frames=2, out=tmp_path
        )

    assert trained(1).record == trained(1).record
    with pytest.raises(unfold.UnfoldError, match="your own modules' code"):
        trained(2)


def test_slips_are_pointed_out(caplog):
    link, receiver = build(*AWGN)
    flipped = unfold.evaluate(link, lambda seen: -receiver(seen).llr, 4, max_frames=20)
    other = unfold.evaluate(link, lambda seen: torch.ones(len(seen.samples), 100), 4, max_frames=100)
    assert "LLRs here are log P(0)/P(1)" in caplog.text and "made for this link's code" in caplog.text
    assert len(sum([flipped, other]).labels) == 2
    unfold.ResourceGrid(np.eye(4), np.eye(4) == 0, [1, -1], max_delay=1e-6)
    assert "counted in samples" in caplog.text
    with pytest.raises(unfold.UnfoldError, match=r"denoiser: fails on torch\.float32"):
        unfold.evaluate(*own_grid(torch.nn.Conv1d(4, 1, 1)), 5)
