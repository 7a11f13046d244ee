"""What a detector is, and the built-in ones by name."""

import functools
import pkgutil
from typing import Any

import yaml
from torch import Tensor, nn

from unfold.core.errors import SettingError, suggest
from unfold.core.shipped import shipped
from unfold.frames.layout import FrameLayout
from unfold.modulation.constellation import Constellation


class Detector(nn.Module):
    """Tells the streams apart on each resource element. Any module with this `forward` serves as one.

    Args:
        constellation: the streams' points and their labels.
    """

    def __init__(self, constellation: Constellation) -> None:
        super().__init__()
        self.constellation = constellation

    def check(self, streams: int) -> None:
        """Raise a `SettingError` if it cannot detect so many `streams`."""

    def forward(self, y: Tensor, h: Tensor, prior: Tensor) -> Tensor:
        """Extrinsic LLRs, in the shape of `prior`, for y = h·x + CN(0, I).

        Args:
            y: the samples, whitened and with known symbols taken out, complex [frames, elements, antennas].
            h: the channel, complex [frames, elements, antennas, streams]. It is zero for a stream without data there.
            prior: the bits' LLRs, [frames, elements, streams, bits].
        """
        raise NotImplementedError


@functools.cache
def _classes() -> dict[str, str]:
    return yaml.safe_load((shipped("conf") / "detectors.yaml").read_text(encoding="utf-8"))


def detector_named(name: str, layout: FrameLayout, **options: Any) -> Detector:
    """A built-in detector.

    Args:
        name: as `conf/detectors.yaml` lists it.
        layout: gives the streams and their constellation.
        **options: the arguments of its class.
    """
    if not isinstance(name, str) or name not in _classes():
        raise SettingError("detector", f"unknown name {name!r}; {suggest(str(name), _classes())}")
    detector = pkgutil.resolve_name(_classes()[name])(layout.constellation, **options)
    detector.check(layout.blocks)
    return detector
