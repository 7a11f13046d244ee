"""`unfold demo`: the GAMP receiver beside its baselines and its bound, on a few frames."""

from argparse import Namespace

from unfold.cli.evaluate import evaluate, make_jobs

_POINTS = {
    "known_channel": "[8,8.25,8.5,8.75]",
    "gamp": "[8.5,8.75,9,9.25]",
    "lasso": "[10,10.5,11]",
    "lmmse": "[10,10.5,11]",
}
# With the paper's 224 random pilots for 256 taps, LMMSE loses frames to its estimate. This comb suits the baselines.
_PILOTS = ("link.pilots=256", "link.pilot_placement=uniform")


def run(options: Namespace) -> None:
    print(
        "Coded OFDM over ultra-wideband channels, with a comb of 256 pilots and 64 frames a point. "
        "A first run compiles kernels.",
        flush=True,
    )
    common = ["link=ofdm_uwb", *_PILOTS, "stop.max_frames=64", "out=runs/demo"]
    overrides = [[*common, f"receiver={name}", f"ebn0_db={points}"] for name, points in _POINTS.items()]
    evaluate([job for own in overrides for job in make_jobs([*own, *options.overrides], multirun=False)])
