"""Every receiver on every link, at other sizes and far above the waterfall: it decodes, warns or is refused."""

import math

import pytest
import yaml
from helpers import PAIRS, SMALL, TRAINED_PAIRS, build, generator

from unfold import UnfoldError
from unfold.config import catalog
from unfold.evaluation.tally import Tally, score
from unfold.evaluation.trouble import point_warnings

FRAMES = 32
# Each link with longer blocks, with fewer pilots and a smaller constellation, and with a larger one.
VARIANTS = {
    "awgn": ("link.code_length=700", "link.qam=2", "link.qam=256"),
    "ofdm_uwb": (
        "link.subcarriers=256 link.pilots=28 link.code_length=900",
        "link.pilots=9 link.qam=4 link.spectral_efficiency=0.8",
        "link.qam=64 link.spectral_efficiency=2.5",
    ),
    "ofdm_sparse": (
        "link.subcarriers=127 link.pilots=20",
        "link.pilots=7 link.qam=16 link.spectral_efficiency=1.7",
        "link.qam=256 link.spectral_efficiency=3.5",
    ),
    "sc_uwb": (
        "link.block_length=512 link.blocks=1",
        "link.pilots=8 link.qam=4 link.guard=zero",
        "link.qam=64",
    ),
    "sc_underwater": ("link.block_length=400 link.velocity=-0.4", "link.pilots=48 link.qam=2", "link.qam=16"),
    "ofdm_doppler": ("link.subcarriers=48", "link.pilots=3", "link.qam=16"),
    "ofdm_grid": (
        "link.subcarriers=120 link.fft_size=128 link.prefix=10",
        "link.pilot_symbols=[2] link.qam=2 link.pilot_sharing=cover",
        "link.qam=256",
    ),
    "nr": (
        "link.prbs=9 link.dmrs_type=2",
        "link.dmrs_symbols=[2] link.mcs=0",
        "link.mcs=27 link.mcs_table=2",
    ),
}
# In dB over the Shannon limit of the data symbols: the code's gap, and a margin for the fading.
GAPS = {
    "awgn": 3,
    "ofdm_uwb": 7,
    "ofdm_sparse": 9,
    "sc_uwb": 7,
    "sc_underwater": 12,
    "ofdm_doppler": 14,
    "ofdm_grid": 7,
    "nr": 7,
}
KEYS = {name: yaml.safe_load(path.read_text()) for name, path in catalog.options("receiver").items()}


def cases():
    for link_name, name in PAIRS + TRAINED_PAIRS:
        depths = ("", "receiver.layers=3", "receiver.layers=8") if "layers" in KEYS[name] else [""] * 3
        for variant, depth in zip(VARIANTS[link_name], depths, strict=True):
            words = [*variant.split(), *([] if name.endswith(("_trained", "_universal")) else depth.split())]
            if name == "sparselift":
                words += ["link.precoded_symbols=8", "link.blocks=6", "link.spectral_efficiency=0.03"]
            yield pytest.param(link_name, name, words, id="-".join([link_name, name, *words]))


def waterfall_snr_db(link_name, link):
    if link.code.k == link.code.n:  # no code spans the fades
        return 25.0 + 3 * link.layout.constellation.bits
    bits = link.code.k / len(link.code.transmitted) * link.layout.constellation.bits
    return 10 * math.log10(2**bits - 1) + GAPS[link_name]


@pytest.mark.parametrize(("link_name", "name", "words"), list(cases()))
def test_it_decodes_warns_or_is_refused(link_name, name, words):
    try:
        link, receiver = build(*SMALL[link_name], f"receiver={name}", *words)
    except UnfoldError as error:
        assert "no shipped weights" in str(error), error
        return
    nmse = []
    for above in (0, 10, 20, 30, 40):
        level = waterfall_snr_db(link_name, link) + above  # the same bits, channels and noise at each
        tally = Tally.of(score(receiver, *link.simulate(FRAMES, snr_db=level, generator=generator())))
        row = tally.rates(link.information_bits, link_name != "awgn") | tally.trouble | {"ebn0_db": 0}
        warnings = point_warnings(row, link.blocks, receiver.advice_by_cause() | link.advice_by_cause())
        assert all("try " in line for line in warnings)
        assert above == 0 or row["frame_errors"] <= 1 or warnings, (above, row)
        nmse.append((row["nmse_db"], bool(warnings)))
    if link_name != "awgn":  # a case that warns has no waterfall, and a few diverged blocks rule its NMSE
        for index, (value, warned) in enumerate(nmse[1:4], 1):
            assert warned or value <= max(-120, min(each for each, _ in nmse[:index]) + 1), nmse
