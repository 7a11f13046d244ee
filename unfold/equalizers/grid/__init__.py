"""Equalizers for any resource grid, with any number of streams and antennas.

Shapes: samples are [frames, antennas, symbols, subcarriers], soft symbols [frames, streams, symbols, subcarriers],
and a channel [frames, antennas, streams, symbols, subcarriers].
"""
