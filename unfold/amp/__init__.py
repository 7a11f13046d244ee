"""Approximate message passing for any linear operator."""
