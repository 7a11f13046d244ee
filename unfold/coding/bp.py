"""Belief propagation as a stack of layers."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor, nn

from unfold.coding import check_rules
from unfold.coding.decoder import Decoder, any_frames
from unfold.coding.ldpc import LDPCCode
from unfold.coding.tanner import TannerGraph
from unfold.core.checks import Fraction, Iterations, NonNegative, Positive, checked
from unfold.core.convergence import iterate
from unfold.core.depth import current_depth
from unfold.core.errors import SettingError
from unfold.core.knobs import Damping, Gain, Knob
from unfold.core.records import Decoded, Record
from unfold.core.tensors import pick
from unfold.kernels.dispatch import Backend, load_kernel, use_backend, use_kernel

Rule = Literal["sum-product", "min-sum"]
_CERTAIN = 1e30


@dataclass(frozen=True)
class BPState(Record):
    """channel: the input LLRs and the spare bit's, [frames, n + 1].
    total: those plus every message, [frames, n + 1].
    messages: from checks to bits, [frames, slots, checks].
    iterations: [frames].
    """

    channel: Tensor
    total: Tensor
    messages: Tensor
    iterations: Tensor


class BPLayer(nn.Module):
    """One iteration: m ← m + damping·(scale·rule(total − m) − m), for each group of checks in turn."""

    def __init__(self, rule: Rule, scale: Gain, offset: float, damping: float) -> None:
        super().__init__()
        self.rule, self.limit = rule, check_rules.LIMITS[rule]
        self.scale = scale
        self.offset = Knob("bp", offset)
        self.offset.idle = rule != "min-sum"
        self.damping = Damping(damping, "bp")

    def forward(self, state: BPState, graph: TannerGraph) -> BPState:
        total, pieces = state.total, []
        scale, damping = self.scale().to(total.dtype), self.damping().to(total.dtype)
        for first, end in graph.groups:
            old, bits = state.messages[..., first:end], graph.bits[:, first:end].flatten()
            incoming = pick(total, bits).view(old.shape) - old
            if self.rule == "min-sum":
                new = check_rules.min_sum(incoming, self.offset())
            else:
                new = check_rules.sum_product(incoming)
            new = torch.lerp(old, new * (scale[:, first:end] if scale.ndim else scale), damping)
            if graph.layered:
                # The total saturates, as it must in a kernel that keeps likelihood ratios. The message keeps
                # only what the total took: taking out more in the next iteration would flip sure bits.
                updated = (incoming + new).clamp(-3 * self.limit, 3 * self.limit)
                new = updated - incoming
                total = total.scatter(1, bits.expand(len(total), -1), updated.flatten(1))
                total = torch.cat([total[:, :-1], state.channel[:, -1:]], 1) if graph.padded else total
            else:
                total = state.channel.scatter_add(1, bits.expand(len(total), -1), new.flatten(1))
            pieces.append(new)
        messages = pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)
        return BPState(state.channel, total, messages, state.iterations + 1)


class BPDecoder(Decoder):
    """Belief propagation on a code's Tanner graph.

    `scale` multiplies the check messages, `offset` is subtracted from their size (min-sum only), and
    `damping` is the weight of a new message. `weights` says how many of these there are: one set that is
    `shared`, a set for each `layer`, or that and a scale for each `edge`. `learnable` unfreezes them.
    With `early_stop`, a frame ends after the first iteration that satisfies every check.

    Sum-product messages are limited to ±20. An input counts for at most ±30 inside, so that the checks can
    overturn an overconfident one; if they do not, the posterior gets the rest back. On the layered
    schedule a bit's total saturates at ±60.

    Shapes: LLRs [..., n] to posterior LLRs [..., n]. Punctured bits enter as zero.

    >>> BPDecoder(LDPCCode([[1, 1, 0], [0, 1, 1]]))(torch.tensor([2.0, -1.0, 3.0])).sign()
    tensor([1., 1., 1.])
    """

    @checked
    def __init__(
        self,
        code: LDPCCode,
        iterations: Iterations = 25,
        *,
        schedule: Literal["flooding", "layered"] = "flooding",
        rule: Rule = "sum-product",
        scale: Positive = 1.0,
        offset: NonNegative = 0.0,
        damping: Fraction = 1.0,
        early_stop: bool = True,
        weights: Literal["shared", "layer", "edge"] = "shared",
        learnable: bool = False,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        if offset and rule != "min-sum":
            raise SettingError("offset", "applies only to rule=min-sum")
        self.code, self.n, self.iterations = code, code.n, iterations
        self.schedule, self.rule, self.early_stop, self.backend = schedule, rule, early_stop, backend
        self.limit = check_rules.LIMITS[rule]
        self.graph = TannerGraph(code.matrix, schedule == "layered")
        self.flooding_graph = (
            TannerGraph(code.matrix, False) if schedule == "layered" and weights != "edge" else self.graph
        )
        shape = tuple(self.graph.bits.shape) if weights == "edge" else ()
        count = 1 if weights == "shared" else iterations
        self.layers = nn.ModuleList(
            BPLayer(rule, Gain("bp", scale, shape), offset, damping) for _ in range(count)
        )
        for knob in self.modules():
            if isinstance(knob, Knob):
                knob.requires_grad_(learnable and not knob.idle)

    def _graph(self) -> TannerGraph:
        floods = current_depth().training and not any(each.requires_grad for each in self.parameters())
        return self.flooding_graph if floods else self.graph

    def _stops_early(self) -> bool:
        return self.early_stop and current_depth().early_stop

    def start(self, llr: Tensor) -> BPState:
        """The state before the first layer, for LLRs [frames, n]."""
        channel = nn.functional.pad(llr.clamp(-1.5 * self.limit, 1.5 * self.limit), (0, 1), value=_CERTAIN)
        messages = llr.new_zeros(len(llr), *self.graph.bits.shape)
        return BPState(channel, channel, messages, llr.new_zeros(len(llr), dtype=torch.int64))

    def run(self, state: BPState, iterations: int | None = None) -> BPState:
        """Apply the layers in PyTorch. A state can be passed in again to continue."""
        graph = self._graph()
        return iterate(
            lambda index, _, current: self.layers[index % len(self.layers)](current, graph),
            Record(),
            state,
            iterations or self.iterations,
            (lambda _, new: graph.satisfied(new.total)) if self._stops_early() else None,
        )

    @any_frames
    def decode(self, llr: Tensor) -> Decoded:
        return self.decode_within(llr, self.iterations)

    @any_frames
    def decode_within(self, llr: Tensor, iterations: int) -> Decoded:
        llr = llr.to(torch.promote_types(llr.dtype, torch.float32))
        with use_backend(self.backend):
            fast = use_kernel(llr, *self.parameters())
        decode = self._decode_numba if fast else self._decode_torch
        most = current_depth().decoder(self.iterations, len(self.layers))
        posterior, success, used = decode(llr, min(iterations, most))
        return Decoded(self.code.information_part(posterior), posterior, success, used)

    def _decode_torch(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        # Frames go in pieces of about 4 million messages, which bounds the memory.
        pieces = llr.split(max(1, (1 << (22 if llr.is_cpu else 26)) // self.graph.bits.numel()))
        results = []
        for piece in pieces:
            state = self.run(self.start(piece), iterations)
            channel = state.channel[:, :-1]
            total = channel + (state.total[:, :-1] - channel).clamp(-4 * self.limit, 4 * self.limit)
            posterior = total + torch.where(total * channel > 0, piece - channel, 0)
            results.append((posterior, self.graph.satisfied(state.total), state.iterations))
        posterior, success, used = (torch.cat(column) for column in zip(*results, strict=True))
        return posterior, success, used

    def _decode_numba(self, llr: Tensor, iterations: int) -> tuple[Tensor, Tensor, Tensor]:
        graph = self._graph()
        knobs = {
            name: torch.stack([layer.get_submodule(name)() for layer in self.layers])
            for name in ("scale", "offset", "damping")
        }
        scale = knobs.pop("scale")
        return load_kernel("bp", "decode")(
            llr,
            graph.lists,
            scale=scale.flatten(1)[:, graph.edge_places] if scale.ndim > 1 else scale[:, None],
            **knobs,
            iterations=iterations,
            early_stop=self._stops_early(),
            min_sum=self.rule == "min-sum",
            layered=graph.layered,
        )
