"""`unfold demo`: the GAMP receiver beside its baselines and its bound, on a few frames."""

from argparse import Namespace

from unfold.cli.evaluate import evaluate, make_jobs

_POINTS = {
    "known_channel": "[7,7.5,8]",
    "gamp": "[7.5,8,8.5,9]",
    "lasso": "[10,11,12]",
    "lmmse": "[11,12,13]",
}


def run(options: Namespace) -> None:
    print(
        "Coded OFDM over ultra-wideband channels, 64 frames a point. A first run compiles kernels.",
        flush=True,
    )
    common = ["link=ofdm_uwb", "stop.max_frames=64", "out=runs/demo"]
    overrides = [[*common, f"receiver={name}", f"ebn0_db={points}"] for name, points in _POINTS.items()]
    evaluate([job for own in overrides for job in make_jobs([*own, *options.overrides], multirun=False)])
