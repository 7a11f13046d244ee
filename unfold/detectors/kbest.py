"""The K-best detector: a breadth-first search of the tree whose levels are the streams. Elements lead all shapes."""

from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from unfold.core.checks import Count, Positive, checked
from unfold.core.tensors import power
from unfold.detectors.detector import Detector
from unfold.detectors.elements import over_elements, point_priors
from unfold.modulation.constellation import Constellation


def _gathered(values: Tensor, index: Tensor) -> Tensor:
    """Each row of `values` [rows, items, width] at its own `index` [rows, count]."""
    return values.gather(1, index[..., None].expand(-1, -1, values.shape[2]))


def _levels(y: Tensor, columns: Tensor, mean: Tensor, variance: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each stream, the samples and the `columns` up to its own, whitened against the later streams.

    Those count as Gaussians of this `mean` and `variance`. It serves as the QR decomposition of an MMSE front end,
    and needs no full rank.

    Shapes: y [rows, 1, antennas]; columns [rows, streams, antennas]; the rest [rows, streams, 1].
    """
    levels = [(y, columns)]
    for stream in range(columns.shape[1] - 1, 0, -1):
        column = columns[:, stream:]
        own_mean, own_variance = (each[:, stream, None] for each in (mean, variance))
        root = (1 + own_variance * power(column).sum(2, keepdim=True)).sqrt()
        shrunk = column * (own_variance / (root * (1 + root)))  # (I + v·h·hᴴ)^(−1/2) = I − shrunk·hᴴ
        y, columns = (
            each - shrunk * (column.conj() * each).sum(2, keepdim=True)
            for each in (y - own_mean * column, columns[:, :stream])
        )
        levels.append((y, columns))
    return levels[::-1]


def _log_likelihood(residual: Tensor, column: Tensor, points: Tensor) -> Tensor:
    """−‖residual − column·x‖² for each of the `points` x [rows, 1 or paths, points]; [rows, paths, points]."""
    matched = (column.conj() * residual).sum(2, keepdim=True)
    alone = power(column).sum(2, keepdim=True) * power(points)
    cross = matched.real * points.real + matched.imag * points.imag
    return 2 * cross - alone - power(residual).sum(2, keepdim=True)


def _survivors(metric: Tensor, labels: Tensor | None, k: int) -> Tensor:
    """The labels of the `k` best extensions, by their `metric`, of the paths that have these `labels`."""
    _, paths, points = metric.shape
    kept = metric.flatten(1).topk(min(k, paths * points)).indices[:, None]
    if labels is None:
        return kept
    parent = (torch.arange(paths * points, device=kept.device) // points)[kept]
    return torch.cat([labels.gather(2, parent.expand(-1, labels.shape[1], -1)), kept % points], 1)


def _neighbours(y: Tensor, columns: Tensor, points: Tensor, log_prior: Tensor, labels: Tensor) -> Tensor:
    """The log posterior of the one path with these `labels`, when each stream in turn takes each of its points."""
    parts = columns * points.gather(2, labels)
    own_prior = log_prior.gather(2, labels)
    others_prior = own_prior.sum(1, keepdim=True) - own_prior
    return others_prior + log_prior + _log_likelihood(y - parts.sum(1, keepdim=True) + parts, columns, points)


def _max_log_llrs(metric: Tensor) -> Tensor:
    """[rows, streams, bits] from each point's largest metric, [rows, streams, points]."""
    bits = metric.shape[2].bit_length() - 1
    halves = torch.stack([metric.unflatten(2, (1 << bit, 2, -1)).amax((2, 4)) for bit in range(bits)], 2)
    return halves[..., 0] - halves[..., 1]


class KBestDetector(Detector):
    """Takes the streams from the strongest to the weakest, and keeps the `k` most probable paths after each.

    The max-log LLRs come from all extensions of the last survivors, and from the best of them with one stream's
    point changed. So every bit has a counter-hypothesis, however sure its prior is.

    Args:
        constellation: the streams' points and their labels.
        k: the paths that survive each level.
        clip: the largest size of an extrinsic LLR. A short list overrates them.
    """

    @checked
    def __init__(
        self, constellation: Constellation, k: Annotated[Count, Field(le=4096)] = 64, clip: Positive = 20.0
    ) -> None:
        super().__init__(constellation)
        self.k = k
        self.clip = clip

    def forward(self, y: Tensor, h: Tensor, prior: Tensor) -> Tensor:
        antennas, streams = h.shape[2:]
        points = 1 << self.constellation.bits
        paths = min(self.k, points ** (streams - 1))
        return over_elements(self._llrs, streams * (paths + streams) * (points + antennas), y, h, prior)

    def _llrs(self, y: Tensor, h: Tensor, prior: Tensor) -> Tensor:
        rows, streams, _ = prior.shape
        moments = self.constellation.moments(prior.detach().movedim(0, -1)[None])
        mean, variance = (each[0].T[..., None] for each in moments)
        points = self.constellation.points.expand(rows, streams, -1)
        order = (power(h).sum(1) * power(points).mean(2)).topk(streams).indices
        columns, points, log_prior, mean, variance = (
            _gathered(each, order) for each in (h.mT, points, point_priors(prior), mean, variance)
        )
        metric = self._search(_levels(y[:, None], columns, mean, variance), points, log_prior)
        posterior = _gathered(_max_log_llrs(metric), order.topk(streams, largest=False).indices)
        return (posterior - prior).clamp(-self.clip, self.clip)

    def _search(self, levels: list[tuple[Tensor, Tensor]], points: Tensor, log_prior: Tensor) -> Tensor:
        """The largest log posterior that is found for each of the `points` [rows, streams, points]."""
        metric = log_prior[:, :1] + _log_likelihood(*levels[0], points[:, :1])  # [rows, paths, points]
        if len(levels) == 1:
            return metric
        labels = None  # of the paths, [rows, streams so far, paths]
        for stream, (y, columns) in enumerate(levels[1:], 1):
            labels = _survivors(metric, labels, self.k)
            residual = y - points[:, :stream].gather(2, labels).mT @ columns[:, :stream]
            metric = log_prior[:, :stream].gather(2, labels).sum(1)[..., None] + log_prior[:, stream, None]
            metric = metric + _log_likelihood(residual, columns[:, stream:], points[:, stream, None])
        assert labels is not None
        has_point = labels[..., None] == torch.arange(points.shape[2], device=points.device)
        earlier = torch.where(has_point, metric.amax(2)[:, None, :, None], -torch.inf).amax(2)
        listed = torch.cat([earlier, metric.amax(1, keepdim=True)], 1)
        return listed.maximum(_neighbours(*levels[-1], points, log_prior, _survivors(metric, labels, 1)))
