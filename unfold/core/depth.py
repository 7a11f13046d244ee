"""How deep one run of a receiver goes. The modules keep their own settings, and are never changed."""

from contextlib import AbstractContextManager
from dataclasses import dataclass

from unfold.core.checks import Iterations, checked
from unfold.core.context import changed, context


@dataclass(frozen=True, init=False)
class Depth:
    """Limits on one run, as in `receiver(observation, depth=Depth(turbo_iterations=2))`.

    Args:
        turbo_iterations: at most so many passes of equalizer and decoder. None leaves the receiver's own number.
        decoder_iterations: at most so many BP iterations in each pass. None leaves the decoder's own number.
        early_stop: False runs every iteration of every loop; True leaves that to each module.
        training: the run of a training step. It is never cut shorter than the iterations that have parameters
            of their own, and a frozen decoder floods, which takes PyTorch far fewer operations than the layered
            schedule and has the same fixed points.
        checkpointing: the backward pass recomputes each turbo iteration, to save memory.
        fixed_shapes: frames that have finished stay in the batch, and keep their results. No operation then depends
            on the data, as a CUDA graph or an exported program needs.

    Examples:
        >>> import torch, unfold
        >>> link, receiver = unfold.build("link=awgn", "link.code_length=200", "device=cpu")
        >>> sent, observation = link.simulate(2, ebn0_db=6.0, generator=torch.Generator().manual_seed(0))
        >>> receiver(observation, depth=Depth(decoder_iterations=3, early_stop=False)).decoder_iterations
        tensor([3, 3])
    """

    turbo_iterations: int | None
    decoder_iterations: int | None
    early_stop: bool
    training: bool
    checkpointing: bool
    fixed_shapes: bool

    @checked
    def __init__(
        self,
        turbo_iterations: Iterations | None = None,
        decoder_iterations: Iterations | None = None,
        *,
        early_stop: bool = True,
        training: bool = False,
        checkpointing: bool = False,
        fixed_shapes: bool = False,
    ) -> None:
        vars(self).update(
            turbo_iterations=turbo_iterations,
            decoder_iterations=decoder_iterations,
            early_stop=early_stop,
            training=training,
            checkpointing=checkpointing,
            fixed_shapes=fixed_shapes,
        )

    def turbo(self, own: int, distinct: int) -> int:
        """The iterations of a turbo loop that has `own`, of which `distinct` have their own parameters."""
        return self._within(self.turbo_iterations, own, distinct)

    def decoder(self, own: int, distinct: int) -> int:
        """The iterations of a decoder that has `own`, of which `distinct` have their own parameters."""
        return self._within(self.decoder_iterations, own, distinct)

    def _within(self, limit: int | None, own: int, distinct: int) -> int:
        return own if limit is None else min(own, max(limit, distinct if self.training else 1))


_WHOLE = Depth()


def current_depth() -> Depth:
    """That of the run in progress."""
    return context.depth or _WHOLE


def at_depth(depth: Depth | None) -> AbstractContextManager[None]:
    """None leaves an enclosing choice in force."""
    return changed("depth", depth or context.depth)
