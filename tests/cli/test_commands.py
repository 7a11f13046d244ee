import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import SMALL_UWB, counts, read_csv

from unfold import LDPCCode
from unfold.evaluation.tables import read_rows, write_rows

AWGN = ("evaluate", "link=awgn", "link.code_length=200", "stop.max_frames=64")
COLUMNS = "link receiver ebn0_db snr_db frames frame_errors bits bit_errors fer fer_low fer_high ber nmse_db seconds"


def test_evaluate_and_plot(command):
    code, output, _ = command(
        "evaluate",
        "-m",
        *SMALL_UWB,
        "receiver=gamp,known_channel",
        "snr_db=[8,12]",
        "stop.max_frames=20",
        "out=a",
    )
    rows = read_csv("a/results.csv")
    assert code == 0 and "known_channel (bound)" in output and set(COLUMNS.split()) <= set(rows[0])
    assert [(row["receiver"], row["snr_db"], row["bound"]) for row in rows[1:3]] == [
        ("gamp", "12.0", "False"),
        ("known_channel", "8.0", "True"),
    ]
    last = [row for row in read_csv("a/iterations.csv") if row["receiver"] == "gamp"][-1]
    assert last["bit_errors"] == rows[1]["bit_errors"] and int(last["iteration"]) > 1
    assert command(*AWGN, "out=b")[0] == command("plot", "a", "b/results.csv", "out=both")[0] == 0
    assert sorted(path.name for path in Path("both").iterdir()) == ["ber.png", "fer.png", "nmse.png"]


def test_the_seed_draws_the_frames(command):
    for out, seed in (("a", 0), ("b", 0), ("c", 1)):
        command(*AWGN, f"seed={seed}", f"out={out}")
    assert counts("a/results.csv") == counts("b/results.csv") != counts("c/results.csv")


def test_ordinary_file_names(command):
    name = "my code [v2], café (50%) ${x}.alist"
    LDPCCode.irregular(120, 40).to_alist(name)
    for flags in ([], ["-m"]):
        assert command(*AWGN, *flags, f"link.code_file={name}", "ebn0_db=2", "out=résultats [a], b")[0] == 0
        assert [row["bits"] for row in read_csv("résultats [a], b/results.csv")] == [str(64 * 40)]


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    row = {"link": "=cmd()", "receiver": "@x", "ebn0_db": -2.0, "snr_db": -1.0, "fer": 0.5, "ber": 0.1}
    write_rows(path := tmp_path / "results.csv", [row])
    assert path.read_text().splitlines()[1] == "'=cmd(),'@x,-2.0,-1.0,0.5,0.1"
    assert read_rows(path)[0].items() >= row.items()


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, "3000"), ({"GOMP_SPINCOUNT": "7"}, "7"), ({"OMP_WAIT_POLICY": "ACTIVE"}, "None")],
)
def test_the_command_shortens_openmps_spinning_before_pytorch_loads(given, expected):
    program = (
        "import atexit, os, sys; from unfold.cli.main import main; assert 'torch' not in sys.modules; "
        "atexit.register(lambda: print(os.environ.get('GOMP_SPINCOUNT'))); main()"
    )
    others = {key: value for key, value in os.environ.items() if "OMP_" not in key}
    output = subprocess.check_output([sys.executable, "-c", program], env=others | given, text=True)
    assert output.split()[-1] == expected


def test_results_as_a_spreadsheet_saves_them(tmp_path):
    text = "link;receiver;ebn0_db;snr_db;frames;fer;ber\r\nawgn;bp;1,250;-1,75;2.304;0,5;0,125\r\n"
    (path := tmp_path / "results.csv").write_text(text, "utf-16")
    assert read_rows(path)[0].items() >= {"ebn0_db": 1.25, "frames": 2304, "ber": 0.125}.items()


def test_a_channel_file_without_a_prior_is_fitted_and_said(command):
    np.save("h.npy", np.random.default_rng(0).normal(size=(60, 5, 2)) @ [1, 1j])
    code, _, error = command(
        "evaluate", *SMALL_UWB, "link.channel_file=h.npy", "ebn0_db=25", "stop.max_frames=8"
    )
    assert code == 0 and "fitting a prior on the 60 responses in h.npy" in error
    assert float(read_csv("runs/evaluate/results.csv")[0]["nmse_db"]) < -25


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_experiment_file(command, encoding):
    Path("mine.yaml").write_bytes(
        "# für mich\r\nlink: awgn\r\nebn0_db: [1.5]\r\nstop:\r\n  max_frames: 7\r\n".encode(encoding)
    )
    assert command("evaluate", "experiment=mine.yaml", "out=a")[0] == 0
    assert counts("a/results.csv")[0][:4] == ("awgn", "bp", "1.5", "7")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("evalute", "did you mean evaluate"),
        ("evaluate receiver=gmap", "did you mean gamp"),
        ("evaluate link=nope", "link: unknown name 'nope'"),
        ("evaluate link.pilot=3", "link.pilot: unknown key; did you mean pilots"),
        ("evaluate +link.colour=3", "link.colour: unknown key"),
        ("evaluate +colour=3", "colour: unknown key"),
        ("evaluate ~stop", "stop: cannot be deleted"),
        ("evaluate link=awgn receiver=gamp", "it is made for link=ofdm_uwb"),
        ("evaluate link.pilots=600", "link.spectral_efficiency: 2 needs a code rate"),
        ("evaluate link.pilots=2000", "link.pilots: must be fewer"),
        ("evaluate link.pilots=-1", "link.pilots: should be greater"),
        ("evaluate link.pilots=0", "link.pilots: without pilots"),
        ("evaluate link.pilots=0 link.training_bits=448 receiver=lmmse", "link.pilots: this receiver"),
        ("evaluate link.training_bits=5000", "link.training_bits"),
        ("evaluate link.qam=32", "link.qam: should be 2, 4, 16, 64 or 256"),
        ("evaluate link.blocks=1000000000", "link.blocks"),
        ("evaluate link.subcarriers=1000000000", "link.subcarriers"),
        ("evaluate link.taps=2048", "link.taps: must not exceed"),
        ("evaluate receiver.layers=0", "receiver.layers"),
        ("evaluate receiver.decoder.rule=max", "receiver.decoder.rule"),
        ("evaluate receiver.learn=[dampin]", "did you mean damping"),
        ("evaluate backend=jax", "backend: unknown"),
        ("evaluate device=cuda:9", "device=cpu"),
        ("evaluate ebn0_db=8,9", "add -m"),
        ("evaluate ebn0_db=[8", "ebn0_db: cannot read"),
        ("evaluate ebn0_db=nan", "ebn0_db"),
        ("evaluate ebn0_db=8 snr_db=9", "either"),
        ("evaluate stop.max_frames=0", "stop.max_frames"),
        ("evaluate stop=3", "stop"),
        ("evaluate 8", "expected key=value"),
        ("evaluate link.code_file=none.alist", "none.alist: no such file"),
        ("evaluate link.code_file=cut.alist", "cut.alist: is cut off"),
        ("evaluate link.channel_file=long.npy", "long.npy: its responses have 300 taps"),
        ("evaluate link.channel_file=nan.npy", "nan.npy: response 1 holds NaN"),
        ("evaluate receiver.prior_file=long.npy", "long.npy: is not an unfold prior"),
        ("evaluate link=awgn out=long.npy", "long.npy: cannot hold results"),
        ("fit-prior link=awgn output=p.pt", "no fading channel"),
        ("fit-prior", "output"),
        ("plot nowhere", "nowhere: no such file"),
        ("plot cut.alist", "has no column"),
    ],
)
def test_bad_input_gets_one_line(refused, arguments, message):
    np.save("long.npy", np.ones((3, 300), complex))
    np.save("nan.npy", np.full((3, 30), np.nan))
    Path("cut.alist").write_text("7 3\n3 4\n2 2 2 3 1 1 1\n4 4 4\n1 2 0\n")
    assert message in refused(*arguments.split())
    assert not Path("runs").exists()


def test_a_table_without_its_records_is_not_overwritten(command, refused):
    command(*AWGN, "out=a")
    shutil.rmtree("a/points")
    before = Path("a/results.csv").read_bytes()
    assert "choose another out" in refused(*AWGN, "seed=1", "out=a")
    assert Path("a/results.csv").read_bytes() == before


def test_help_and_list_import_nothing_heavy():
    program = """
import sys
from unfold.cli.main import run
assert run(["--help"]) == run(["list"]) == 0
assert not {"torch", "numpy", "hydra"} & set(sys.modules)
"""
    output = subprocess.run(
        [sys.executable, "-c", program], check=True, capture_output=True, text=True
    ).stdout
    assert "fit-prior" in output and "known_channel" in output
