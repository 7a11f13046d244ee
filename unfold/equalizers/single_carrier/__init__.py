"""Equalizers for single-carrier blocks, whose guard makes the convolution circular."""
