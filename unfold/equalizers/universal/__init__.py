"""Equalizers that are told neither the noise, the gain nor the channel's statistics."""
