"""What no receiver can do: the limits behind the papers' claims that fail.

.venv/bin/python scripts/claim_limits.py
"""

import math

import torch

from unfold.channels import UWBChannel
from unfold.core.draws import Draws, stream
from unfold.evaluation.channel_figures import channel_rows
from unfold.evaluation.closed_forms import neighbour_correlation
from unfold.modulation import QAM


def bicm_capacity(qam: QAM, snr_db: float, count: int = 400_000) -> float:
    """In bits a symbol, on known Rayleigh gains, as each subcarrier of the sparse link has."""
    draws, noise = Draws(stream("capacity")), 10 ** (-snr_db / 10)
    bits, gain = draws.bits(qam.bits, count), draws.complex_normal(count)
    llr = qam.demap(gain * qam.map(bits) + draws.complex_normal(count) * noise**0.5, noise, gain)
    return float((1 - torch.nn.functional.softplus(llr * (2 * bits - 1)) / math.log(2)).mean(1).sum())


def main() -> None:
    for qam, share, low, high in ((QAM(64), 1 - 256 / 1021, 10, 20), (QAM(256), 15 / 16, 15, 25)):
        slope = share * (bicm_capacity(qam, high) - bicm_capacity(qam, low)) / math.log2(10)
        print(
            f"{qam.order}-QAM from {low} to {high} dB: the capacity's slope is {slope:.2f}, not {share:.2f}"
        )
    for roll_off in (0.5, 0.25):
        for rays in (None, 100):
            taps = UWBChannel(roll_off=roll_off, rays=rays).sample(10_000, stream("figures", 0))
            value = next(row["value"] for row in channel_rows(taps, [])["correlation"] if row["x"] == 64)
            print(f"roll-off {roll_off}, rays {rays}: big neighbours correlate by {value:.3f} at lag 64")
        print(f"roll-off {roll_off}: dense rays give {neighbour_correlation(roll_off):.3f}")


if __name__ == "__main__":
    main()
