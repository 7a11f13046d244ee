"""Random draws from an explicit generator."""

import hashlib
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unfold.core.torch_internals import standard_gamma


def stream(*key: object, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for one named purpose. Different keys give independent streams."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    generator = torch.Generator(device).manual_seed(int.from_bytes(digest[:8], "little"))
    if generator.device.type == "cpu":
        # manual_seed keeps 32 bits on the CPU, so a run of 10⁵ streams would repeat one. Fill the whole
        # Mersenne Twister instead: 624 words of 8 bytes that follow a header of 24.
        state = generator.get_state()
        words = torch.frombuffer(bytearray(hashlib.shake_256(digest).digest(624 * 4)), dtype=torch.uint8)
        state[24 : 24 + 624 * 8].view(624, 8)[:, :4] = words.view(624, 4)
        generator.set_state(state)
    return generator


@dataclass(frozen=True)
class Draws:
    """Draws in float32 on the generator's device, delivered on `device` as `dtype`.

    One seed therefore gives the same frames in either precision.
    """

    generator: torch.Generator | None
    device: torch.device | str = "cpu"
    dtype: torch.dtype = torch.float32

    @property
    def source(self) -> torch.device | str:
        return self.device if self.generator is None else self.generator.device

    def uniform(self, *shape: int) -> Tensor:
        values = torch.rand(shape, generator=self.generator, device=self.source, dtype=torch.float32)
        return values.to(self.device, self.dtype)

    def normal(self, *shape: int) -> Tensor:
        values = torch.randn(shape, generator=self.generator, device=self.source, dtype=torch.float32)
        return values.to(self.device, self.dtype)

    def complex_normal(self, *shape: int) -> Tensor:
        """Circular Gaussian values of unit variance."""
        return torch.view_as_complex(self.normal(*shape, 2) * math.sqrt(0.5))

    def exponential(self, *shape: int) -> Tensor:
        return -(1 - self.uniform(*shape)).log()

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self.source).to(self.device)

    def bits(self, *shape: int) -> Tensor:
        """Fair bits, int8."""
        count = math.prod(shape)
        words = torch.randint(
            1 << 16, (-(-count // 16), 1), generator=self.generator, device=self.source, dtype=torch.int32
        ).to(self.device)
        shifts = torch.arange(16, device=self.device, dtype=torch.int32)
        return ((words >> shifts).to(torch.int8) & 1).flatten()[:count].view(shape)

    def gamma(self, shape_parameter: Tensor) -> Tensor:
        values = standard_gamma(shape_parameter.to(self.source, torch.float32), self.generator)
        return values.to(self.device, self.dtype)

    def poisson(self, mean: float, *shape: int) -> Tensor:
        rates = torch.full(shape, mean, device=self.source, dtype=torch.float32)
        return torch.poisson(rates, self.generator).to(self.device, self.dtype)
