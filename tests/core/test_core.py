import subprocess
import sys
from dataclasses import dataclass

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unfold.core import convergence
from unfold.core.draws import Draws, stream
from unfold.core.records import Record


@dataclass(frozen=True)
class Values(Record):
    value: torch.Tensor


@pytest.mark.parametrize("host", [True, False])
@given(st.lists(st.integers(1, 9), min_size=1, max_size=20), st.integers(1, 8))
def test_each_frame_stops_at_its_own_iteration(host, targets, count):
    """Counting down passes zero only once, so a frame that ran on would show."""
    start = Values(torch.tensor(targets))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convergence, "on_host", lambda _: host)
        result = convergence.iterate(
            lambda index, given, _: Values(given.value - index - 1),
            start,
            start,
            count,
            lambda _, new: new.value == 0,
        )
    assert result.value.tolist() == [max(0, target - count) for target in targets]


def test_streams_repeat_by_key_and_are_uniform():
    draws = torch.stack([Draws(stream("test", key)).uniform(700) for key in range(300)])
    assert torch.equal(draws[7], Draws(stream("test", 7)).uniform(700))
    assert draws.mean() == pytest.approx(0.5, abs=0.003)
    assert (torch.corrcoef(draws) - torch.eye(300)).abs().max() < 0.2


def test_using_the_package_changes_no_global_state():
    program = """
import logging, torch
torch.set_num_threads(1)
state = torch.get_rng_state()
import unfold
from hydra.core.global_hydra import GlobalHydra
link, receiver = unfold.build("link=awgn", "device=cpu")
receiver(link.simulate(64, 2.0, generator=torch.Generator())[1])
assert torch.equal(state, torch.get_rng_state()) and torch.get_num_threads() == 1
assert not logging.root.handlers and not GlobalHydra.instance().is_initialized()
"""
    subprocess.run([sys.executable, "-c", program], check=True)
