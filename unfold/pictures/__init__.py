"""Pictures of a receiver at work."""
