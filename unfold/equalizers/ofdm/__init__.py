"""Equalizers for the OFDM links of the papers, whose channel is a few taps in each OFDM symbol."""
