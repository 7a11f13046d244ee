"""A user's function in a receiver's place."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from unfold.core.arrays import as_tensor
from unfold.core.errors import SettingError
from unfold.core.records import Decoded, Observation, Sent
from unfold.receivers.receiver import Receiver, Step


def _as_llrs(values: Tensor) -> Tensor:
    """Zeros and ones are bits, in any type. Other real numbers are LLRs."""
    if not values.is_complex() and ((values == 0) | (values == 1)).all():
        return 1 - 2 * values.float()
    if not values.is_floating_point():
        raise SettingError(
            "receiver", f"must give bits (0 and 1) or real LLRs, but gave other {values.dtype} values"
        )
    if values.numel() >= 32 and ((values >= 0) & (values <= 1)).all():
        raise SettingError(
            "receiver", "gave only values from 0 to 1; turn probabilities into LLRs, log P(0)/P(1)"
        )
    return values.clamp(-1e30, 1e30)


class CallableReceiver(Receiver):
    """`function` takes an `Observation`, and gives a `Decoded`, or the bits or their LLRs [frames, k]."""

    def __init__(self, function: Callable[[Observation], Any], k: int) -> None:
        super().__init__()
        self.function, self.k = function, k

    def steps(self, observation: Observation, truth: Sent | None = None) -> Iterator[Step]:
        frames, device = len(observation.samples), observation.samples.device
        result = self.function(
            observation.map(Tensor.clone)
        )  # it may write to its input, which is used again
        llr = result.llr if isinstance(result, Decoded) else _as_llrs(as_tensor("receiver", result).detach())
        if llr.shape[:1] != (frames,) or llr.numel() != frames * self.k:
            raise SettingError(
                "receiver",
                f"must give the information bits or their LLRs, [frames, {self.k}]; "
                f"for {frames} it gave {list(llr.shape)}",
            )
        llr, none = llr.reshape(frames, -1), torch.zeros(frames, dtype=torch.int64, device=llr.device)
        decoded = (
            result.replace(llr=llr) if isinstance(result, Decoded) else Decoded(llr, llr, none.bool(), none)
        )
        if decoded.turbo_iterations is None:
            decoded = decoded.replace(turbo_iterations=none + 1)
        yield Step(None, decoded.replace(memory=None).to(device))
