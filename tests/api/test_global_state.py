"""What a program has set for its whole process stays as it is."""

import logging
import os
import random
import signal
import warnings

import matplotlib
import numpy as np
import pytest
import soundfile
import torch
from helpers import SMALL, build

import unfold


def global_state():
    return {
        "logging.disable": logging.root.manager.disable,
        "root logger": (logging.root.level, list(logging.root.handlers)),
        "warnings": list(warnings.filters),
        "signals": [signal.getsignal(each) for each in (signal.SIGINT, signal.SIGTERM)],
        "directory": os.getcwd(),
        "random": random.getstate(),
        "numpy": (np.random.get_state()[1].tolist(), np.geterr()),
        "torch's generator": torch.get_rng_state().tolist(),
        "torch": (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()),
        "determinism": (torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark),
        "matplotlib": {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"},
    }


@pytest.fixture
def quiet_logging():
    logging.disable(logging.ERROR)
    yield
    logging.disable(logging.NOTSET)


def test_a_failed_search_leaves_it_and_names_only_the_keys_of_a_real_recording(refused, quiet_logging):
    soundfile.write("tone.wav", 0.5 * np.sin(np.arange(20_000)), 48_000)
    line = refused("receive", "link=sc_underwater", "input=tone.wav", "output=a")
    assert logging.root.manager.disable == logging.ERROR
    assert "recording.sample_rate" in line and "swap_iq" not in line and "offset_hz" not in line


def test_building_evaluating_and_training_leave_it(tmp_path, quiet_logging):
    def work(name):
        link, receiver = build(*SMALL["awgn"], "receiver.decoder.iterations=2")
        unfold.evaluate(link, receiver, ebn0_db=3, max_frames=2, out=tmp_path / name)
        unfold.train(link, receiver.learn("bp"), ebn0_db=[2, 4], steps=1, validation_frames=2)

    work("imports")  # libraries add warning filters as they load
    random.seed(1)
    np.random.seed(1)
    torch.manual_seed(1)
    before = global_state()
    work("again")
    assert [name for name, value in global_state().items() if value != before[name]] == []
