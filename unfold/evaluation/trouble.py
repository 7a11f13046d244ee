"""Noticing that a curve shows a receiver's failure, and not the noise."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.records import Decoded, Observation, Record, Sent
from unfold.core.tensors import energy
from unfold.evaluation.tables import Row

Words = int | Sequence[int]  # so many of one size in a frame, or the information bits of each
_ABOVE_NOISE = 3.0  # an error this many times the noise variance is what limits a block
_ROUNDING_DB = -100.0  # an NMSE below this is single precision's rounding, not an estimate's error
_EVENTS = {
    "diverged_blocks": "the channel estimate diverged",
    "edge_blocks": "the search for the carrier offset ended on its edge",
}
_CAUSES_OF_LOSS = {
    "misfit_blocks": "the error of the channel estimate",
    "drifting_blocks": "distortion or the channel's change within the block",
}
KINDS = (*_EVENTS, *_CAUSES_OF_LOSS)


@dataclass(frozen=True)
class Trouble(Record):
    """How many blocks of each frame ended in each kind of trouble, [frames].

    diverged_blocks: the estimate's error is over half the channel's energy, and well above the noise.
    edge_blocks: the receiver says that its search ended on the edge of its range.
    misfit_blocks: the frame is lost, and the estimate's error is well above the noise.
    drifting_blocks: the frame is lost, and what fixed taps cannot describe is well above the noise.

    The noise includes the mean power of interference and impulses.
    """

    diverged_blocks: Tensor
    edge_blocks: Tensor
    misfit_blocks: Tensor
    drifting_blocks: Tensor


def _per_sample(taps: Tensor) -> Tensor:
    """The power that taps give a sample, [frames, blocks]. A grid's channel is one block."""
    if taps.ndim == 3:
        return energy(taps)[..., 0]
    if taps.ndim == 4:
        return energy(taps)[..., 0].mean(1)
    return energy(taps.flatten(1)) * (taps.shape[2] / taps[0].numel())


def _noise(sent: Sent, observation: Observation) -> Tensor:
    """Its mean power with that of the interference and the impulses, [frames, 1]."""
    noise = observation.noise_variance.reshape(len(sent.bits), -1).mean(1, keepdim=True)
    if sent.interference is not None:
        noise = noise + _per_sample(sent.interference)
    if sent.impulses is not None:
        noise = noise + sent.impulses.flatten(1).mean(1, keepdim=True)
    return noise


def word_errors(decided: Tensor, bits: Tensor, words: Words) -> Tensor:
    """The bit errors in each word, [frames, words]."""
    wrong = decided != bits
    if not isinstance(words, int) and len(set(words)) > 1:
        return torch.stack([each.sum(1, dtype=torch.int32) for each in wrong.split(list(words), 1)], 1)
    count = words if isinstance(words, int) else len(words)
    return wrong.view(len(bits), count, -1).sum(2, dtype=torch.int32)


def find_trouble(decoded: Decoded, sent: Sent, observation: Observation, words: Words = 1) -> Trouble:
    """Judge a receiver's last results by the truth.

    A frame's bits are `words`, each of which counts as a frame of its own: [frames·words].
    """
    lost = word_errors(decoded.bits, sent.bits, words)[..., None] > 0
    limit = _ABOVE_NOISE * _noise(sent, observation)
    diverged = misfit = drifting = torch.zeros_like(limit, dtype=torch.bool)  # [frames, blocks]
    on_edge = diverged if decoded.on_edge is None else decoded.on_edge
    if sent.taps is not None and decoded.taps is not None and decoded.taps.shape == sent.taps.shape:
        error, size = _per_sample(decoded.taps - sent.taps), _per_sample(sent.taps)
        moving = (
            0 if sent.drift is None else _ABOVE_NOISE * sent.drift
        )  # no mean taps are sharply defined there
        diverged = (error > limit + moving) & (2 * error > size)
        misfit = (error > limit) & ~diverged
    if sent.drift is not None:
        drifting = sent.drift > limit
    return Trouble(
        diverged_blocks=diverged.sum(1).repeat_interleave(lost.shape[1]),
        edge_blocks=on_edge.sum(1).repeat_interleave(lost.shape[1]),
        misfit_blocks=(lost & misfit[:, None]).sum(2).flatten(),
        drifting_blocks=(lost & drifting[:, None]).sum(2).flatten(),
    )


def _level(row: Row) -> str:
    return f"Eb/N0 {row['ebn0_db']:.4g} dB"


def _finding(kind: str, row: Row, blocks_per_frame: int) -> str:
    count = row[kind]
    if kind in _EVENTS:
        return f"{_EVENTS[kind]} in {count} of {row['frames'] * blocks_per_frame} blocks"
    cause, lost = _CAUSES_OF_LOSS[kind], row["frame_errors"]
    if blocks_per_frame == 1:
        return f"{cause} was well above the noise in {count} of the {lost} lost frames"
    frames = "the lost frame" if lost == 1 else f"the {lost} lost frames"
    return f"in {frames}, {cause} was well above the noise in {count} of {lost * blocks_per_frame} blocks"


def point_warnings(row: Row, blocks_per_frame: int, advice_by_cause: dict[str, str]) -> list[str]:
    """A line for each kind of trouble that is not rare: 2 % of the blocks, or a quarter of the lost frames."""
    blocks, lines = row["frames"] * blocks_per_frame, []
    for kind in KINDS:
        count = row[kind] or 0
        common = count >= 2 and (50 * count >= blocks or 4 * count >= row["frame_errors"] > 0)
        if common or (
            kind == "diverged_blocks" and 100 * count >= blocks
        ):  # one such block can rule the NMSE
            advice = f"; try {advice_by_cause[kind]}" if advice_by_cause.get(kind) else ""
            lines.append(f"at {_level(row)}, {_finding(kind, row, blocks_per_frame)}{advice}")
    return lines


def curve_warnings(rows: list[Row], advice_by_cause: dict[str, str]) -> list[str]:
    """A line for each of FER and NMSE whose interval lies wholly above that of a lower level."""
    lines, pairs = [], list(itertools.combinations(sorted(rows, key=lambda row: row["snr_db"]), 2))
    for name, y, margin in (("FER", "fer", 0.0), ("NMSE in dB", "nmse_db", 0.5)):
        for low, high in pairs:
            if low[y] is None or high[y] is None or high[y] < _ROUNDING_DB:
                continue
            if high[f"{y}_low"] > low[f"{y}_high"] + margin:
                kind = max(KINDS, key=lambda each: (high[each] or 0, each == "misfit_blocks"))
                lines.append(
                    f"{name} rises from {low[y]:.3g} at {_level(low)} to {high[y]:.3g} at {_level(high)}, "
                    "as when a receiver trusts its model too much"
                    + (f"; try {advice_by_cause[kind]}" if advice_by_cause.get(kind) else "")
                )
                break
    return lines
