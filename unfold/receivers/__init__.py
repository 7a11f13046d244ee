"""Receivers: equalizers and decoders in a turbo loop."""

from unfold.receivers.receiver import Receiver, Step
from unfold.receivers.settings import ReceiverSettings
from unfold.receivers.turbo import TurboReceiver

__all__ = ["Receiver", "ReceiverSettings", "Step", "TurboReceiver"]
