from unfold.kernels.verification import TOLERANCE, difference  # noqa: F401
