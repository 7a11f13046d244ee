"""Running a training: the trainer, its files, and resuming."""

import dataclasses
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from unfold.core.errors import SettingError, UnfoldError
from unfold.files import stored
from unfold.files.access import make_folder
from unfold.links.link import Link
from unfold.priors.universal import UniversalDenoiser
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.receiver import Receiver
from unfold.training.denoising import teach_denoiser
from unfold.training.lessons import Lesson
from unfold.training.module import MOST_BAD_STEPS, ReceiverTraining
from unfold.training.settings import TrainingSettings

VERSION = 1
STATE_FILE = "last.ckpt"


def load_state(path: Path) -> dict[str, Any]:
    """Lightning's checkpoint of an unfinished or finished run."""
    return stored.load(path, "training-state", VERSION)["lightning"]


class _StateFiles(TorchCheckpointIO):
    """Lightning's checkpoints, written whole or not at all, and read without running code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        stored.save(Path(path), "training-state", VERSION, {"lightning": checkpoint})

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        return load_state(Path(path))


class _Report(Callback):
    """A line for each validation."""

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_end(trainer, module)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if trainer.is_global_zero and module.validation:
            rates = ", ".join(f"{name} {value:.3g}" for name, value in module.validation.items())
            print(f"step {trainer.global_step} of {trainer.max_steps}: validation {rates}", flush=True)


@contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's advice is about data loaders and devices that this training does not have."""
    loggers = {
        logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        try:
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
        finally:
            for logger, level in loggers.items():
                logger.setLevel(level)


def _strategy(settings: TrainingSettings) -> Any:
    if settings.devices * settings.num_nodes == 1:
        return "auto"
    launched = (
        settings.num_nodes > 1 or "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1
    )
    return DDPStrategy(start_method="popen" if launched else "spawn", broadcast_buffers=False)


def train(
    link: Link,
    receiver: Receiver,
    settings: TrainingSettings,
    out: str | Path,
    *,
    template: Checkpoint | None = None,
    callbacks: tuple[Callback, ...] = (),
    variants: Sequence[Lesson] = (),
) -> Checkpoint:
    """Train on the link's device, or continue the run in `out`. The receiver ends with the best weights.

    `out` gets `receiver.pt` (the best weights), `last.ckpt` (to resume from) and `tensorboard/`.
    """
    out, device = Path(out), link.anchor.device
    if device.type == "cuda" and settings.devices > torch.cuda.device_count():
        raise SettingError("devices", f"PyTorch sees only {torch.cuda.device_count()} CUDA devices")
    channel = link.channel.describe() if hasattr(link, "channel") else {}
    template = dataclasses.replace(template or Checkpoint({}), channel=channel)
    module = ReceiverTraining(link, receiver, settings, out / "receiver.pt", template, variants)
    state = out / STATE_FILE
    make_folder(out)
    for part in receiver.modules() if settings.denoiser_steps and not state.exists() else ():
        if isinstance(part, UniversalDenoiser):
            teach_denoiser(part, settings.denoiser_steps, settings.seed)
    if not state.exists() or load_state(state)["global_step"] < settings.steps:
        saver = ModelCheckpoint(out, state.stem, save_on_train_epoch_end=True, enable_version_counter=False)
        with _quiet():
            trainer = Trainer(
                accelerator=device.type,
                devices=[device.index] if device.index and settings.devices == 1 else settings.devices,
                num_nodes=settings.num_nodes,
                strategy=_strategy(settings),
                max_steps=settings.steps,
                max_epochs=-1,
                logger=TensorBoardLogger(out, name="tensorboard", version="", default_hp_metric=False),
                log_every_n_steps=1,
                callbacks=[saver, _Report(), *callbacks],
                plugins=[_StateFiles()],
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
            )
            trainer.fit(module, ckpt_path=state if state.exists() else None)
        module.to(device)
        if not trainer.is_global_zero:  # another node may not see the files
            return dataclasses.replace(template, weights=receiver.state_dict())
    if load_state(state)["unfold"]["bad_steps"] >= MOST_BAD_STEPS:
        raise UnfoldError(
            f"{out}: stopped after {MOST_BAD_STEPS} steps that were not finite; receiver.pt has the best weights"
        )
    best = Checkpoint.load(out / "receiver.pt")
    best.apply(receiver)
    return best
