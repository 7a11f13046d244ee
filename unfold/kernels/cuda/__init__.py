"""Triton twins of the hot PyTorch functions. None is used before `kernels.verification` has checked it."""
