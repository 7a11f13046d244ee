"""Triton twins of the hot PyTorch functions. None is used before `kernels.trust` has checked it on the device."""
