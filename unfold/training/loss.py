"""The loss, on a run of fixed depth."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from unfold.core.records import Observation, Record, Sent
from unfold.core.stack import LayerStack
from unfold.evaluation.tally import channel_nmse
from unfold.receivers.receiver import Receiver
from unfold.training.settings import TrainingSettings


def _limit_gradient(limit: float, values: Tensor) -> Tensor:
    """In the backward pass, scale down each row whose ‖gradient·values‖ exceeds `limit`.

    That norm is what the loss would gain from relative changes of the row's values. In the few blocks where
    message passing turns chaotic it grows by orders of magnitude, and points nowhere. Clipping the sum over
    a batch would keep their noise and lose all the other blocks.
    """
    if not values.requires_grad or values.ndim < 2:
        return values
    size = values.detach().abs()
    if size.ndim == 3 and size.shape[1:].numel() > 1 << 17:
        size = size.mean(1, keepdim=True)  # relaxed BP: a tap tells every subcarrier nearly the same

    def limited(gradient: Tensor | None) -> Tensor | None:
        if gradient is None:
            return None
        norm = torch.linalg.vector_norm(gradient.abs() * size, dim=tuple(range(1, size.ndim)), keepdim=True)
        return gradient * (limit / norm.clamp_min(limit))

    values.register_hook(limited)
    return values


def _limit_layer(limit: float, layer: nn.Module, inputs: object, output: object) -> None:
    if isinstance(output, Record):
        output.map(partial(_limit_gradient, limit))


@contextmanager
def _limited_gradients(receiver: Receiver, limit: float) -> Iterator[None]:
    with ExitStack() as stack:
        for module in receiver.modules():
            for row in module.passes if limit and isinstance(module, LayerStack) else ():
                for layer in row.children():
                    stack.enter_context(layer.register_forward_hook(partial(_limit_layer, limit)))
        yield


def decoding_loss(
    receiver: Receiver, sent: Sent, observation: Observation, settings: TrainingSettings
) -> Tensor:
    """The cross-entropy of the decoder's output after each turbo iteration, weighted 1, 2, 3, ...

    It must be the decoder's: a loss on the equalizer's output rewards repeating what the decoder said. A
    share of log(1 + NMSE) keeps the reported taps meaningful.
    """
    signs, losses = 2 * sent.bits - 1, []
    with _limited_gradients(receiver, (settings.block_gradient_clip or 0) / settings.batch_size):
        steps = list(receiver.steps_at(settings.depth, observation))
    for step in steps:
        loss = nn.functional.softplus(step.decoded.llr * signs).mean()
        if sent.taps is not None and step.decoded.taps is not None:
            loss = loss + settings.channel_weight * channel_nmse(step.decoded.taps, sent.taps).log1p().mean()
        losses.append(loss)
    weights = torch.arange(1, len(losses) + 1, device=signs.device)
    return (torch.stack(losses) * weights).sum() / weights.sum()
