"""The loss, and the fixed-depth receiver that it is taken on."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import Tensor, nn

from unfold.coding.bp import BPDecoder
from unfold.core.precision import full_precision
from unfold.core.records import Observation, Record, Sent
from unfold.equalizers.stack import LayerStack
from unfold.evaluation.tally import channel_nmse
from unfold.receivers.receiver import Receiver
from unfold.receivers.turbo import TurboReceiver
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
def unrolled(receiver: Receiver, settings: TrainingSettings) -> Iterator[None]:
    """Inside the block the receiver has the depth of training and never stops early.

    It is never cut shorter than the iterations that have parameters of their own. A frozen decoder floods,
    which takes PyTorch far fewer operations than the layered schedule and has the same fixed points.
    """
    with full_precision(), ExitStack() as stack:

        def change(module: nn.Module, name: str, value: object) -> None:
            stack.callback(setattr, module, name, getattr(module, name))
            setattr(module, name, value)

        for module in list(receiver.modules()):
            if hasattr(module, "early_stop"):
                change(module, "early_stop", False)
            if isinstance(module, LayerStack) and settings.block_gradient_clip:
                hook = partial(_limit_layer, settings.block_gradient_clip / settings.batch_size)
                for row in module.passes:
                    for layer in row.children():
                        stack.enter_context(layer.register_forward_hook(hook))
            if isinstance(module, TurboReceiver):
                depth = max(settings.turbo_iterations, len(module.exchanges))
                change(module, "turbo_iterations", min(module.turbo_iterations, depth))
                change(module, "checkpointing", settings.activation_checkpointing)
            if isinstance(module, BPDecoder):
                if not any(parameter.requires_grad for parameter in module.parameters()):
                    change(module, "graph", module.flooding_graph)
                change(
                    module,
                    "iterations",
                    min(module.iterations, max(settings.decoder_iterations, len(module.layers))),
                )
        yield


def decoding_loss(receiver: Receiver, sent: Sent, observation: Observation, channel_weight: float) -> Tensor:
    """The cross-entropy of the decoder's output after each turbo iteration, weighted 1, 2, 3, ...

    It must be the decoder's: a loss on the equalizer's output rewards repeating what the decoder said. A
    share of log(1 + NMSE) keeps the reported taps meaningful. Call it inside `unrolled`.
    """
    signs, losses = 2 * sent.bits - 1, []
    for step in receiver.steps(observation):
        loss = nn.functional.softplus(step.decoded.llr * signs).mean()
        if sent.taps is not None and step.decoded.taps is not None:
            loss = loss + channel_weight * channel_nmse(step.decoded.taps, sent.taps).log1p().mean()
        losses.append(loss)
    weights = torch.arange(1, len(losses) + 1, device=signs.device)
    return (torch.stack(losses) * weights).sum() / weights.sum()
