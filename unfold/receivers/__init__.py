"""Receivers: equalizers and decoders in a turbo loop."""

from unfold.receivers.assembly import receiver_for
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
