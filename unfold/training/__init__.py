"""Training receivers with Lightning."""

from unfold.training.loop import train
from unfold.training.module import ReceiverTraining
from unfold.training.objective import loss
from unfold.training.settings import TrainingSettings

__all__ = ["ReceiverTraining", "TrainingSettings", "loss", "train"]
