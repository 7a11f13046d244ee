"""The keys under `trainer`."""

from typing import Annotated, Literal

from pydantic import Field

from unfold.core.checks import Count, Integer, Iterations, Natural, NonNegative, Positive, Real, checked
from unfold.core.depth import Depth

Decibels = Annotated[Real, Field(ge=-100, le=200)]


class TrainingSettings:
    """How to train. Levels are Eb/N0 in dB.

    Each step draws `batch_size` frames on each device, at levels uniform over `ebn0_db`, and unrolls at most
    `turbo_iterations` and `decoder_iterations` without early stopping. Every `validate_every` steps the
    whole receiver decodes the same `validation_frames` at each level of `validation_ebn0_db` (by default
    the middle of the range), and the weights with the least `select` are kept. Before all that, a universal denoiser
    learns alone for `denoiser_steps`.
    """

    @checked
    def __init__(
        self,
        ebn0_db: tuple[Decibels, Decibels],
        *,
        steps: Count = 200,
        denoiser_steps: Natural = 0,
        batch_size: Annotated[Integer, Field(ge=1, le=1 << 20)] = 8,
        learning_rate: Positive = 0.03,
        gradient_clip: Positive = 1.0,
        block_gradient_clip: Positive | None = 0.2,
        channel_weight: NonNegative = 0.1,
        turbo_iterations: Iterations = 3,
        decoder_iterations: Iterations = 10,
        activation_checkpointing: bool = False,
        validate_every: Count = 25,
        validation_frames: Count = 256,
        validation_ebn0_db: list[Decibels] | None = None,
        select: Literal["fer", "ber"] = "fer",
        devices: Annotated[Integer, Field(ge=1, le=64)] = 1,
        num_nodes: Count = 1,
        seed: Natural = 0,
    ) -> None:
        self.ebn0_db, self.steps, self.batch_size = ebn0_db, steps, batch_size
        self.learning_rate, self.gradient_clip = learning_rate, gradient_clip
        self.block_gradient_clip, self.denoiser_steps = block_gradient_clip, denoiser_steps
        self.turbo_iterations, self.decoder_iterations = turbo_iterations, decoder_iterations
        self.activation_checkpointing, self.channel_weight = activation_checkpointing, channel_weight
        self.validate_every, self.validation_frames = validate_every, validation_frames
        self.validation_ebn0_db, self.select = validation_ebn0_db or [sum(ebn0_db) / 2], select
        self.devices, self.num_nodes, self.seed = devices, num_nodes, seed

    @property
    def depth(self) -> Depth:
        """That of a training step."""
        return Depth(
            self.turbo_iterations,
            self.decoder_iterations,
            early_stop=False,
            training=True,
            checkpointing=self.activation_checkpointing,
        )
