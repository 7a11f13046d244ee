"""The formats and tables of published standards, with no receiver mathematics."""
