"""Twins of PyTorch functions, in Numba (`cpu`) and in Triton (`cuda`), and the one place that chooses among them.

The kernel modules are imported on first use, so a run on a GPU never loads Numba.
"""

from unfold.kernels.backend import Backend, compiled_steps, use_backend

__all__ = ["Backend", "compiled_steps", "use_backend"]
