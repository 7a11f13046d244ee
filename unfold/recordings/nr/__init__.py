"""Finding and decoding 5G NR slots in a recording."""
