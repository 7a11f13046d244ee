"""Writing a receiver as a program that runs without this package."""
