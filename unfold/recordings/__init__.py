"""Real signals in and out: sample files, packets that carry a file, and 802.11a/g."""

from unfold.recordings.reading import Recording, open_recording

__all__ = ["Recording", "open_recording"]
