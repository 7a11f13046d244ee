import numpy as np
import pytest
from helpers import SMALL_UWB, build
from scipy import stats

from unfold.evaluation import intervals, plots
from unfold.evaluation.monte_carlo import FrameSource, Stop, simulate_point


@pytest.mark.parametrize(("errors", "trials"), [(0, 50), (1, 1), (7, 40), (100, 10**6)])
def test_fer_interval_is_clopper_pearson(errors, trials):
    expected = tuple(stats.binomtest(errors, trials).proportion_ci(method="exact"))
    assert intervals.binomial(errors, trials) == pytest.approx(expected)


@pytest.mark.parametrize("fer", [0.003, 0.02, 0.5])
def test_ber_interval_covers_bursts(fer):
    random, covered, widths = np.random.default_rng(0), 0, []
    for _ in range(600):
        errors = (random.random(1000) < fer) * random.geometric(1 / 80, 1000)
        low, high = intervals.bursty_rate(errors.sum(), (errors**2).sum(), 1000, (errors > 0).sum(), 5000)
        covered += low <= fer * 80 / 5000 <= high
        widths.append((high - low) / (fer * 80 / 5000))
    assert covered / 600 > 0.93
    assert fer < 0.1 or np.median(widths) < 0.25


def test_counts_equal_a_direct_count_whatever_the_batch_size():
    link, receiver = build(*SMALL_UWB, "receiver.turbo_iterations=3")
    source = FrameSource(link, 13.0, seed=3)
    tallies = [list(simulate_point(receiver, source, Stop(10**6, 300), size))[-1] for size in (37, 1024)]
    sent, observation = source.take(0, 300)
    wrong = receiver(observation).bits != sent.bits
    for tally in tallies:
        assert (tally.frames, tally.frame_errors[-1], tally.bit_errors[-1]) == (
            300,
            wrong.any(1).sum(),
            wrong.sum(),
        )
        assert tally.frame_errors[0] > tally.frame_errors[-1] > 0


def test_a_point_stops_at_the_same_frame_whatever_the_batch_size():
    link, receiver = build("link=awgn")
    source = FrameSource(link, link.snr_db(1.75), seed=0)
    tallies = [list(simulate_point(receiver, source, Stop(60, 10**5), size))[-1] for size in (100, 4096)]
    assert (
        tallies[0].frames == tallies[1].frames > source.chunk
        and tallies[0].bit_errors == tallies[1].bit_errors
    )
    assert 60 <= tallies[0].final_frame_errors < 100


def test_a_plotted_line_breaks_at_a_point_without_errors():
    rows = [{"label": "a", "x": x, "ber": ber} for x, ber in enumerate((0.1, 0.0, 0.2))]
    values = plots.draw(rows, "x", "ber", "").axes[0].lines[0].get_ydata()
    assert np.isnan(values).tolist() == [False, True, False]
