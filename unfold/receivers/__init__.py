"""Receivers: equalizers and decoders in a turbo loop."""

from functools import partial

from unfold.aliases import forwarded
from unfold.receivers.checkpoint import Checkpoint
from unfold.receivers.receiver import Receiver, Step
from unfold.receivers.serial import SerialReceiver
from unfold.receivers.settings import ReceiverSettings
from unfold.receivers.tracking import TrackingReceiver
from unfold.receivers.turbo import TurboReceiver

__all__ = [
    "Checkpoint",
    "Receiver",
    "ReceiverSettings",
    "SerialReceiver",
    "Step",
    "TrackingReceiver",
    "TurboReceiver",
    "receiver_for",
]
__getattr__ = partial(forwarded, __name__)
