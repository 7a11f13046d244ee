"""The share of a capture's frames that each 802.11a/g receiver recovers, against added noise.

    .venv/bin/python scripts/wifi_curve.py CAPTURE [--draws 20] [--snr-db 5 6 7] [--plot curve.png]

The capture is at 20 MS/s. The SNR is the frames' mean power over that of the added noise, in all 20 MHz.
A frame counts if its bytes equal those decoded without the noise.
"""

import argparse
import sys
from pathlib import Path

import torch

from unfold.core.draws import Draws, stream
from unfold.core.errors import UnfoldError
from unfold.core.tensors import power
from unfold.evaluation import intervals, plots
from unfold.evaluation.claims import crossing
from unfold.evaluation.tables import Row
from unfold.recordings import open_recording
from unfold.recordings.wifi.receiver import Frame, WifiReceiver

RECEIVERS = {"lmmse": WifiReceiver(layers=0, turbo_iterations=1), "tracker": WifiReceiver()}


def good_frames(receiver: WifiReceiver, samples: torch.Tensor) -> list[Frame]:
    return [found for found in receiver.receive([samples]) if isinstance(found, Frame) and found.crc_ok]


def measure(capture: Path, levels: list[float], draws: int) -> list[Row]:
    samples = torch.cat(list(open_recording(capture, iq=True).chunks()))
    if not (clean := good_frames(RECEIVERS["lmmse"], samples)):
        raise UnfoldError(f"{capture}: no good 802.11a/g frame")
    spans = [samples[frame.start :][: 208 + 160 * frame.length // frame.mbps] for frame in clean]
    signal, sent, rows = power(torch.cat(spans)).mean(), draws * len(clean), []
    for label, receiver in RECEIVERS.items():
        for level in levels:
            lost = sent
            for draw in range(draws):
                noise = Draws(stream("wifi", draw, level)).complex_normal(len(samples))
                found = good_frames(receiver, samples + noise * (signal / 10 ** (level / 10)).sqrt())
                lost -= sum(
                    any(
                        abs(each.start - frame.start) < 16 and each.payload == frame.payload for each in found
                    )
                    for frame in clean
                )
            low, high = intervals.binomial(lost, sent)
            rows.append({"label": label, "x": level, "fer": lost / sent, "fer_low": low, "fer_high": high})
            print(f"{label} at {level:g} dB: {sent - lost} of {sent} frames", flush=True)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("capture", type=Path)
    parser.add_argument("--draws", type=int, default=20, help="of the noise, at each SNR")
    parser.add_argument("--snr-db", type=float, nargs="+", default=[5.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0])
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    try:
        rows = measure(options.capture, options.snr_db, max(1, options.draws))
    except UnfoldError as error:
        sys.exit(f"error: {error}")
    for label in RECEIVERS:
        half = crossing({"": rows}, "", label, "fer", 0.5)
        print(f"{label} recovers half at {half.value:.2f} dB ({half.low:.2f} to {half.high:.2f})")
    rows = [row | {"snr_db": row["x"]} for row in rows]
    if options.plot and (
        figure := plots.draw(rows, "snr_db", "fer", f"{options.capture.name} with added noise")
    ):
        plots.save(figure, options.plot)


if __name__ == "__main__":
    main()
