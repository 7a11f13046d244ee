"""The BCJR algorithm."""

from typing import Literal

import torch
from torch import Tensor, nn

from unfold.coding.convolutional import ConvolutionalCode
from unfold.coding.decoder import Decoder, any_frames
from unfold.core.checks import checked
from unfold.core.records import Decoded
from unfold.kernels.dispatch import Backend, twin, use_backend

_IMPOSSIBLE = -1e12
_LIMIT = 1e6


@twin("trellis", "trellis", variant=lambda _, labels, *rest: len(labels) // 2)
def bcjr(llr: Tensor, labels: Tensor, terminated: bool, max_log: bool) -> Tensor:
    """Posterior LLRs of each step's labels from their prior ones, [frames, steps, labels]."""
    states = len(labels) // 2
    total = torch.amax if max_log else torch.logsumexp  # `logaddexp` has no finite second derivative here
    ones = labels.bool()
    zero = llr.clamp_max(0)[:, :, None]  # a label costs |L| where it disagrees with its LLR
    metrics = torch.where(ones, zero - llr[:, :, None], zero).sum(-1)  # [frames, steps, branches]
    at_zero = nn.functional.pad(llr.new_zeros(len(llr), 1), (0, states - 1), value=_IMPOSSIBLE)
    alphas = [at_zero]
    betas = [at_zero if terminated else torch.zeros_like(at_zero)]
    steps = metrics.unbind(1)
    for ahead, behind in zip(steps[:-1], steps[:0:-1], strict=True):
        alpha = total((ahead.view(-1, 2, states) + alphas[-1][:, None]).view(-1, states, 2), 2)
        beta = total((behind.view(-1, states, 2) + betas[-1][..., None]).view(-1, 2, states), 1)
        alphas.append(alpha - alpha.detach().amax(1, keepdim=True))
        betas.append(beta - beta.detach().amax(1, keepdim=True))
    paths = (
        metrics + torch.stack(alphas, 1).repeat(1, 1, 2) + torch.stack(betas[::-1], 1).repeat_interleave(2, 2)
    )
    columns = [
        total(paths.masked_fill(one, _IMPOSSIBLE), -1) - total(paths.masked_fill(~one, _IMPOSSIBLE), -1)
        for one in ones.T
    ]
    return torch.stack(columns, -1).clamp(-2 * _LIMIT, 2 * _LIMIT)


class BCJRDecoder(Decoder):
    """The BCJR algorithm on a convolutional code's trellis.

    Call it on LLRs [..., n] for the posterior LLRs [..., n], or use `decode` for the full result. Punctured bits
    enter as zero.

    Args:
        code: gives the trellis.
        rule: `log-map` is exact. `max-log` keeps only the best path for each value of a bit.
        backend: which kernels may serve it, as for `use_backend`.

    Examples:
        >>> import torch, unfold
        >>> code = unfold.ConvolutionalCode(3, (0o7, 0o5))
        >>> llr = 2.0 - 4 * code.encode(torch.tensor([1, 0, 1]))
        >>> llr[0] *= -1  # one wrong bit
        >>> BCJRDecoder(code).decode(llr).bits.tolist()
        [1, 0, 1]
    """

    @checked
    def __init__(
        self,
        code: ConvolutionalCode,
        *,
        rule: Literal["log-map", "max-log"] = "log-map",
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.code = code
        self.n = code.n
        self.rule = rule
        self.backend = backend

    @any_frames
    def decode(self, llr: Tensor, prior: Tensor | None = None) -> Decoded:
        """The full result. The code has no checks, so `success` is false.

        Args:
            llr: of the coded bits, [..., n].
            prior: LLRs of the information bits, [..., k]. None is zero.
        """
        code = self.code
        prior = llr.new_zeros(len(llr), code.k) if prior is None else prior
        joint = torch.cat(
            [
                llr.view(len(llr), code.steps, self.n // code.steps),
                nn.functional.pad(prior, (0, code.steps - code.k))[..., None],
            ],
            -1,
        )
        with use_backend(self.backend):
            posterior = bcjr(
                joint.clamp(-_LIMIT, _LIMIT), code.labels, code.terminated, self.rule == "max-log"
            )
        once = llr.new_ones(len(llr), dtype=torch.int64)
        return Decoded(posterior[:, : code.k, -1], posterior[..., :-1].flatten(1), once == 0, once)
