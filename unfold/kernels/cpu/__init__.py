"""Numba twins of the hot PyTorch functions."""
