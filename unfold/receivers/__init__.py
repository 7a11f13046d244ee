"""Receivers: equalizers and decoders in a turbo loop."""

from unfold.receivers.receiver import Receiver, Step
from unfold.receivers.serial import SerialReceiver
from unfold.receivers.settings import ReceiverSettings
from unfold.receivers.tracking import TrackingReceiver
from unfold.receivers.turbo import TurboReceiver

__all__ = ["Receiver", "ReceiverSettings", "SerialReceiver", "Step", "TrackingReceiver", "TurboReceiver"]
