"""Results folders: which points continue, and what damaged files do."""

import importlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import build, counts, read_csv

import unfold
from unfold.core.shipped import shipped
from unfold.evaluation.tables import read_rows

AWGN = ("link=awgn", "link.code_length=200")
RUN = ("evaluate", *AWGN, "ebn0_db=[1,2]", "stop.max_frames=16", "out=a")

# Evaluates with each copy of the package in turn, in an environment that does not hold PyTorch.
WITH_COPIES = """
import os, sys, sysconfig
import matplotlib.figure, scipy.stats, torch
real = sysconfig.get_path
sysconfig.get_path = lambda name, *more, **keys: "/elsewhere" if name in ("purelib", "platlib") else real(name)
torch.manual_seed(0)
network = torch.nn.Linear(200, 100)
def own(seen):
    return network(torch.view_as_real(seen.samples)[..., 0].flatten(1))
for copy in sys.argv[1:]:
    if os.fork():
        assert os.wait()[1] == 0
        continue
    sys.path.insert(0, copy)
    import unfold, unfold.api.evaluating
    unfold.api.evaluating.plot_results = lambda *each: None
    link, receiver = unfold.build("link=awgn", "link.code_length=200", "backend=torch", "device=cpu")
    with unfold.use_backend("torch"):
        rows = unfold.evaluate(link, {"bp": receiver, "own": own}, 3, max_frames=8, out="a").rows
    print(*(row["curve"] for row in rows), rows[0]["frame_errors"], flush=True)
    os._exit(0)
"""


def test_the_same_source_resumes_anywhere_and_edited_source_counts_anew(tmp_path):
    copies = [tmp_path / name for name in ("first", "moved", "edited")]
    shutil.copytree(Path(unfold.__file__).parent, copies[0] / "unfold")
    for copy in copies[1:]:
        shutil.copytree(copies[0], copy)
    for copy in copies:
        (copy / "conf").symlink_to(shipped("conf"))
    with (copies[2] / "unfold/links/link.py").open("a") as file:
        file.write("\nLink.noise_for = lambda self, snr_db: 100 + 0 * snr_db\n")
    done = subprocess.run(
        [sys.executable, "-c", WITH_COPIES, *copies], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    first, moved, edited = (line.split() for line in done.stdout.splitlines())
    assert (int(first[2]) < 4, edited[2]) == (True, "8")
    assert first == moved and not {*first[:2]} & {*edited[:2]}
    assert done.stderr.count("other source code made this curve") == 2
    assert len(unfold.Results.load(tmp_path / "a").labels) == 4


def test_edited_code_behind_a_config_counts_anew(command, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    Path("own_bp.py").write_text(
        "import own_depth\nfrom unfold.receivers.presets import bp\n"
        "def make(link, settings):\n"
        "    settings.decoder_options['iterations'] = own_depth.DEPTH\n"
        "    return bp(link, settings)\n"
    )
    for depth in (1, 1, 20):
        Path("own_depth.py").write_text(f"DEPTH = {depth}\n")
        importlib.invalidate_caches()
        importlib.reload(importlib.import_module("own_depth"))
        link, receiver = build(*AWGN, "receiver._target_=own_bp.make")
        unfold.evaluate(link, receiver, 3, max_frames=16, out="a")
    worse, better = sorted((int(row["bit_errors"]) for row in read_csv("a/results.csv")), reverse=True)
    assert worse > better


def test_a_cut_point_blocks_nothing_and_is_counted_again(command, refused):
    command(*RUN)
    whole = counts("a/results.csv")
    path = min(Path("a/points").glob("*.json"))
    content = path.read_bytes()
    for cut in (b"", bytes(50), b"{}", content[:-40]):
        path.write_bytes(cut)
        assert len(unfold.Results.load("a").rows) == 1
    code, _, error = command(*RUN, "seed=1")
    assert code == 0 and error.count(path.name) == 1 and "run again" in error
    assert command(*RUN)[0] == 0 and set(whole) < set(counts("a/results.csv"))
    path.write_text(newer := json.dumps(json.loads(content) | {"version": 99}))
    assert "upgrade unfold" in refused(*RUN) and path.read_text() == newer


@pytest.mark.parametrize("name", ["results.csv", "iterations.csv"])
def test_a_table_cut_anywhere_in_its_last_row_is_refused(tmp_path, name):
    unfold.evaluate(*build(*AWGN), [1, 2], max_frames=16, out=tmp_path)
    text = (path := tmp_path / name).read_text().rstrip("\n")
    for end in range(text.rindex("\n") + 2, len(text)):
        path.write_text(text[:end])
        with pytest.raises(unfold.UnfoldError, match="line 3 is incomplete"):
            read_rows(path)
    path.write_text(text)
    assert len(read_rows(path)) == 2


def test_results_and_weights_do_not_say_where_the_package_is(command):
    words = ("link=awgn", "receiver=bp_trained", "ebn0_db=3")
    assert command("evaluate", *words, "stop.max_frames=1", "out=a")[0] == 0
    assert (
        command("train", *words, "trainer.steps=1", "trainer.validation_frames=1", "batch_size=1", "out=b")[0]
        == 0
    )
    unfold.evaluate(*build(*words), max_frames=1, out="c")
    unfold.train(*build(*words), steps=1, validation_frames=1, batch_size=1, out="d")
    files = [path for path in Path().rglob("*") if path.is_file()]
    assert [path for path in files if bytes(shipped("checkpoints")) in path.read_bytes()] == []
    assert sum(b"checkpoints/bp_awgn.pt" in path.read_bytes() for path in files) == 6


def test_a_curve_answers_to_the_name_that_it_was_given():
    def rows(curve, name, shift, **more):
        rates = {shift: 0.1, shift + 2: 0.001}
        return [
            {
                "curve": curve,
                "link": "awgn",
                "receiver": name,
                "settings": "",
                "bound": False,
                "frame_errors": 9,
            }
            | {"ebn0_db": level, "snr_db": level, "fer": fer, "fer_low": fer / 2, "fer_high": fer * 2}
            | more
            for level, fer in rates.items()
        ]

    results = unfold.Results(
        rows("a", "mine", 0, bound=True, settings='{"seed": "1"}')
        + rows("b", "lasso", 1, genie=True)
        + rows("c", "twice", 2, settings='{"seed": "2"}')
        + rows("d", "twice", 3)
    )
    crossings = {"mine": 1, "mine seed=1": 1, "mine (bound) seed=1": 1, "twice": 4}
    crossings |= dict.fromkeys(("lasso", "lasso (genie)", "lasso (bound)"), 2)
    assert {label: results.crossing(0.01, label=label).value for label in crossings} == pytest.approx(
        crossings
    )
    with pytest.raises(unfold.UnfoldError, match="must name one curve"):
        (results + unfold.Results(rows("e", "mine", 5, bound=True, settings='{"seed": "3"}'))).crossing(
            0.01, label="mine"
        )
