"""The sections of `scripts/benchmark.py`. Each takes the device and prints its figures."""
