"""Evaluating, training, reproducing and receiving as jobs, and the launchers that run them."""
