"""The rule that chooses between a PyTorch function and its twin; `cpu` holds the Numba twins.

The kernel modules are imported on first use, so a run on a GPU never loads Numba.
"""

from unfold.kernels.compiling import compiled_steps
from unfold.kernels.dispatch import Backend, use_backend

__all__ = ["Backend", "compiled_steps", "use_backend"]
