"""Models of the noise: estimating it, and whitening the samples by it."""
