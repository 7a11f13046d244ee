"""The package as a user installs it, outside the checkout."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from helpers import shortened

import unfold

ROOT = Path(__file__).parents[2]
PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
ALONE = ("--no-deps", "--no-build-isolation", "--no-index")
UNCHANGED = """
import random, matplotlib, numpy, torch
matplotlib.use("svg")
def state():
    seeds = random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return seeds, torch.get_num_threads(), torch.get_default_dtype(), dict(matplotlib.rcParams)
torch.set_num_threads(3)
before = state()
import unfold
for name in dir(unfold):
    getattr(unfold, name)
assert state() == before and matplotlib.get_backend() == "svg"
torch.set_num_threads(1)
assert unfold.__file__.startswith({place!r})
"""
TUTORIAL = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/tutorial.md").read_text(), re.M | re.S)


def run(*command, **options):
    result = subprocess.run(command, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def contents(folder):
    return {
        path.relative_to(folder): path.read_bytes()
        for path in (folder / "unfold").rglob("*")
        if path.is_file()
    }


def test_the_tutorial_runs_from_a_wheel_which_a_git_url_equals(tmp_path):
    pytest.importorskip("onnxruntime")
    source, wheel, git, work = (tmp_path / name for name in ("source", "wheel", "git", "work"))
    for name in ("unfold", "conf", "checkpoints"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, source)
    for words in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "commit", "-m", "All"],
    ):
        run("git", *words, cwd=source)
    run(*PIP, "wheel", *ALONE, "--wheel-dir", tmp_path, source)
    run(*PIP, "install", *ALONE, "--no-compile", "--target", wheel, *tmp_path.glob("*.whl"))
    run(*PIP, "install", *ALONE, "--no-compile", "--target", git, f"git+{source.as_uri()}")
    assert contents(wheel) == contents(git)
    shutil.rmtree(source)
    for path in (ROOT / "unfold/kernels/cpu").rglob(
        "*.*"
    ):  # the kernels compiled so far, which saves a minute
        if path.suffix in (".py", ".nbi", ".nbc"):
            (wheel / path.relative_to(ROOT)).parent.mkdir(exist_ok=True)
            shutil.copy2(path, wheel / path.relative_to(ROOT))
    work.mkdir()
    options = {"cwd": work, "env": os.environ | {"PYTHONPATH": str(wheel)}}
    run(sys.executable, "-c", UNCHANGED.format(place=str(wheel)) + shortened("".join(TUTORIAL)), **options)
    assert {"mine.onnx", "mine.png"} <= {path.name for path in work.iterdir()}
    assert "joint_trained" in run(wheel / "bin/unfold", "list", **options)


def test_each_step_of_the_tutorial_is_short():
    assert len(TUTORIAL) >= 5 and max(block.count("\n") for block in TUTORIAL) < 30


def test_the_citation_names_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == unfold.__version__
