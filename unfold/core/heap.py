"""Giving freed memory back to the system."""

import ctypes
import sys


def release_free_memory() -> None:
    """Small blocks that live on, such as an autograd graph's nodes, keep glibc from reusing the space between them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
