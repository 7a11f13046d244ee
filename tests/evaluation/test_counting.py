"""What each link's results count, against errors that a receiver makes on purpose."""

import numpy as np
import pytest
import torch
from helpers import SMALL, build
from scipy import stats

import unfold
from unfold.core.records import Decoded
from unfold.evaluation.monte_carlo import FrameSource, Stop, simulate_point
from unfold.evaluation.tally import Scores, Tally
from unfold.receivers.receiver import Receiver, Step

WORDS = dict.fromkeys(SMALL, 1) | {"ofdm_grid": 2, "nr": 2}
NO_PRIOR = dict.fromkeys(["ofdm_uwb", "ofdm_sparse", "sc_uwb"], ("receiver=known_channel",))


class Erring(Receiver):
    """Gets three bits wrong in the first word of some frames, or in all their words, and claims that first word."""

    genie = True

    def __init__(self, words, together=False):
        super().__init__()
        self.words = words
        self.together = together

    def lost(self, bits):
        lost = bits[:, :2].bool().all(1, keepdim=True).repeat(1, self.words)
        lost[:, 1:] &= self.together
        return lost

    def steps(self, observation, truth=None):
        llr = (1 - 2.0 * truth.bits).unflatten(1, (self.words, -1))
        llr[:, :, :3] *= 1 - 2 * self.lost(truth.bits)[..., None]
        llr = llr.flatten(1)
        claims = (torch.arange(self.words) == 0).expand(len(llr), -1)
        ones = torch.ones(len(llr), dtype=torch.int64)
        taps = (
            None
            if truth.taps is None
            else truth.taps * (truth.bits[:, 0] + 2).view(-1, *[1] * (truth.taps.ndim - 1))
        )
        yield Step(
            None,
            Decoded(llr, llr, claims.all(1), ones, taps=taps, turbo_iterations=ones, word_success=claims),
        )


def row_of(link, receiver, **stop):
    return unfold.evaluate(link, receiver, snr_db=5.0, **{"frame_errors": 10**6} | stop).rows[0]


def bits_sent(link, frames):
    return FrameSource(link, 5.0, seed=0).take(0, frames)[0].bits


def own_link(streams):
    pilots = np.zeros((streams, 3, 8))
    pilots[range(streams), 0, range(streams)] = 1
    grid = unfold.ResourceGrid(pilots, np.broadcast_to(~pilots.any(0), pilots.shape), [1, -1])
    return unfold.link_for(grid, unfold.LDPCCode.irregular(grid.coded_bits, 8))


@pytest.mark.parametrize("name", [*SMALL, "link_for"])
def test_each_link_counts_its_words(name):
    words = WORDS.get(name, 3)
    link = own_link(words) if name == "link_for" else build(*SMALL[name], *NO_PRIOR.get(name, ()))[0]
    receiver = Erring(words)
    row = row_of(link, receiver, max_frames=60)
    lost = int(receiver.lost(bits_sent(link, 60 // words)).sum())
    size = link.information_bits // words
    assert lost > 0
    assert (row["frames"], row["frame_errors"], row["fer"]) == (60, lost, lost / 60)
    assert (row["bits"], row["bit_errors"], row["undetected_errors"]) == (60 * size, 3 * lost, lost)
    if words == 1:
        exact = stats.binomtest(lost, 60).proportion_ci()
        assert (row["fer_low"], row["fer_high"]) == pytest.approx(tuple(exact))
    if name == "nr":
        assert row["throughput_mbps"] == pytest.approx((60 - lost) * size / (30 * 0.5e-3) / 1e6)


@pytest.mark.parametrize("name", ["nr", "link_for"])
def test_words_that_fail_together_do_not_narrow_the_intervals(name):
    link = own_link(4) if name == "link_for" else build(*SMALL[name], "link.users=4")[0]
    receiver = Erring(4, together=True)
    row = row_of(link, receiver, max_frames=800)
    bits = bits_sent(link, 200)
    exact = stats.binomtest(int(receiver.lost(bits)[:, 0].sum()), 200).proportion_ci()
    assert row["frames"] == 800
    assert (row["fer_low"], row["fer_high"]) == pytest.approx(tuple(exact), rel=0.02)
    assert row["ber_low"] / row["ber"] == pytest.approx(exact.low / row["fer"], rel=0.02)
    nmse = (bits[:, 0].numpy() + 1.0) ** 2
    half_width = 10 / np.log(10) * stats.t.ppf(0.975, 199) * stats.sem(nmse) / nmse.mean()
    assert row["nmse_db"] == pytest.approx(10 * np.log10(nmse.mean()), abs=1e-4)
    assert row["nmse_db_high"] - row["nmse_db"] == pytest.approx(half_width, rel=1e-3)


def test_the_interval_covers_the_rate_of_words_that_share_a_fade():
    def covers():
        lost = (torch.rand(100, 1) < 0.1) & (torch.rand(100, 4) < 0.8) | (torch.rand(100, 4) < 0.02)
        ones = torch.ones(400, 1)
        row = Tally.of(Scores(lost.view(-1, 1).int(), ones, ones < 0, ones, ones), words=4).rates(1, False)
        return row["fer_low"] < 1 - 0.92 * 0.98 < row["fer_high"]

    assert np.mean([covers() for _ in range(400)]) >= 0.94


def test_a_point_stops_on_lost_words_whatever_the_batch_size_and_across_a_pause():
    link = own_link(3)
    receiver = Erring(3, together=True)

    def end(stop, batch_size, tally=None):
        *_, tally = simulate_point(receiver, FrameSource(link, 5.0, seed=0), stop, batch_size, tally)
        return tally

    lost = int(receiver.lost(bits_sent(link, 256)).sum())
    assert end(Stop(lost, 10**6), 1000).frames == 3 * 256
    paused = end(Stop(lost, 100), 7)
    assert paused.frames == 102
    whole, resumed = end(Stop(lost + 1, 10**6), 1000), end(Stop(lost + 1, 10**6), 100, paused)
    assert whole.frames == 3 * 512
    assert resumed.rates(8, True) == pytest.approx(whole.rates(8, True))


def test_sums_stored_without_words_keep_their_intervals_and_are_not_mixed_with_others():
    stored = Tally(20, [4], [12], [36], [2.0], [0.3])
    row = stored.rates(8, True)
    assert (row["fer_low"], row["fer_high"]) == pytest.approx(tuple(stats.binomtest(4, 20).proportion_ci()))
    with pytest.raises(unfold.UnfoldError, match="cannot be summed"):
        next(simulate_point(Erring(2), FrameSource(own_link(2), 5.0, seed=0), Stop(100, 40), 10, stored))
