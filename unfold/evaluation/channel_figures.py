"""Statistics of a channel's taps, as rows for figures and claims."""

import numpy as np
import torch
from torch import Tensor

from unfold.core.tensors import power
from unfold.evaluation import intervals
from unfold.evaluation.tables import Row
from unfold.priors.statistics import ChannelStatistics

_GROUPS = 5  # independent fits, whose spread gives the intervals


def _curves(
    taps: Tensor, fit: ChannelStatistics, lags: list[int]
) -> dict[str, dict[str, tuple[list, Tensor]]]:
    """Each kind of figure's curves, as their x and y."""
    every, powers = range(taps.shape[1]), power(taps)
    used = [lag for lag in every if powers[:, lag].mean() > 1e-9]
    big = (
        powers * (1 / fit.variances[0] - 1 / fit.variances[1])
        > (fit.weights[0] / fit.weights[1] * fit.variances[1] / fit.variances[0]).log()
    )
    pairs = big[:, 1:] & big[:, :-1]
    product, left, right = (
        (pairs * each).sum(0) for each in (taps[:, 1:] * taps[:, :-1].conj(), powers[:, :-1], powers[:, 1:])
    )
    common = [lag for lag in used[:-1] if lag >= powers.mean(0).argmax()]
    edges, standard = torch.linspace(-6, 6, 50), taps.real / taps.real.std(0).clamp_min(1e-20)
    centres = ((edges[1:] + edges[:-1]) / 2).tolist()
    densities = {
        f"lag {lag}": (centres, standard[:, lag].histogram(edges)[0] / len(taps) / (12 / 49)) for lag in lags
    }
    variances = {
        "one response": powers[0],
        "power profile": powers.mean(0),
        "small state": fit.variances[0],
        "big state": fit.variances[1],
    }
    states = {"big": fit.weights[1], "small to big": fit.switching[0], "big to small": fit.switching[1]}
    return {
        "histograms": densities,
        "variances": {
            name: (used, 10 * values[used].clamp_min(1e-12).log10()) for name, values in variances.items()
        },
        "states": {name: (used[:-1], values[used[:-1]]) for name, values in states.items()},
        "kurtosis": {"kurtosis": (used, standard[:, used].pow(4).mean(0))},
        "correlation": {
            "neighbours": (common, (product.abs() / (left * right).sqrt().clamp_min(1e-20))[common])
        },
    }


def channel_rows(taps: Tensor, lags: list[int]) -> dict[str, list[Row]]:
    """For responses [count, L]: `histograms` of the real part at `lags`, `variances` in dB, the `states`'
    probabilities, the real part's `kurtosis`, and the `correlation` of neighbours that are both big."""
    whole = _curves(taps, ChannelStatistics.fit(taps), lags)
    groups = [_curves(part, ChannelStatistics.fit(part), lags) for part in taps.chunk(_GROUPS)]
    figures: dict[str, list[Row]] = {}
    for kind, curves in whole.items():
        for label, (xs, values) in curves.items():
            by_group = [
                dict(zip(group[kind][label][0], group[kind][label][1].tolist(), strict=True))
                for group in groups
            ]
            for x, value in zip(xs, values.tolist(), strict=True):
                seen = np.array([own.get(x, value) for own in by_group])
                centre, _, high = intervals.mean(seen.sum(), (seen**2).sum(), len(seen))
                row = {
                    "label": label,
                    "x": x,
                    "value": value,
                    "value_low": value - (high - centre),
                    "value_high": value + (high - centre),
                }
                figures.setdefault(kind, []).append(row)
    return figures
