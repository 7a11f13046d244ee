import pytest
import torch
from helpers import all_words, marginal_llrs
from mimo import brute_force, draw, information, irregular, qam

from unfold.core.errors import SettingError
from unfold.detectors import EPDetector, ExactDetector, KBestDetector, LMMSEDetector, PICDetector, elements
from unfold.modulation.streams import StreamConstellations

DETECTORS = [LMMSEDetector, PICDetector, ExactDetector, EPDetector, KBestDetector]
SHAPES = [(3, 1), (3, 2), (2, 3), (1, 2)]  # antennas and streams
close = torch.testing.assert_close


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("constellation", [qam(2), irregular(3)])
def test_exact_and_a_full_kbest_equal_brute_force(constellation, shape):
    _, given = draw(constellation, *shape, 3, prior_mean=2)
    close(ExactDetector(constellation)(*given), brute_force(constellation, *given))
    close(
        KBestDetector(constellation, 64, clip=1e9)(*given), brute_force(constellation, *given, max_log=True)
    )


@pytest.mark.parametrize("shape", SHAPES)
def test_lmmse_equals_its_matrix_form(shape):
    constellation, words = irregular(3), all_words(3)
    points = constellation.points
    _, (y, h, prior) = draw(constellation, *shape, 3, prior_mean=2)
    log_prior = -prior @ words.T.double()
    mean = (log_prior.softmax(-1) * points).sum(-1)
    variance = (log_prior.softmax(-1) * (points - mean[..., None]).abs().square()).sum(-1)
    metrics = []
    for own in range(shape[1]):
        others = h * (torch.arange(shape[1]) != own)
        covariance = torch.eye(shape[0]) + (others * variance[:, :, None]) @ others.mH
        gap = y[..., None] - others @ mean[..., None] - h[..., own, None] * points
        metrics.append(-(gap.conj() * torch.linalg.solve(covariance, gap)).sum(2).real)
    expected = marginal_llrs(words, torch.stack(metrics, 2) + log_prior) - prior
    close(LMMSEDetector(constellation)(y, h, prior), expected)


def test_pic_starts_as_lmmse_and_then_makes_fewer_errors():
    bits, given = draw(qam(4), 4, 3, 8, 500, prior_mean=1)
    lmmse = LMMSEDetector(qam(4))(*given)
    close(PICDetector(qam(4), 1)(*given), lmmse)
    errors = [((given[2] + each < 0) != bits).sum() for each in (PICDetector(qam(4))(*given), lmmse)]
    assert errors[0] < 0.95 * errors[1]


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("unused", [0.0, 1e30])
def test_streams_may_differ_in_their_constellation(kind, unused):
    """On orthogonal streams, each is detected as it would be alone. `unused` is the prior of the bit that one lacks."""
    each = [qam(2), irregular(3)]
    _, (y, h, prior) = draw(StreamConstellations(each), 3, 2, 0, prior_mean=2)
    h = torch.linalg.qr(h).Q * torch.rand(2, 40, 1, 2)
    prior[:, :, 0, 0] = unused
    llr = kind(StreamConstellations(each)).double()(y, h, prior)
    for stream, own in enumerate(each):
        alone = y, h[..., stream, None], prior[:, :, stream, None, -own.bits :]
        expected = brute_force(own, *alone, max_log=kind is KBestDetector)
        close(llr[:, :, stream, None, -own.bits :], expected)


def test_ep_starts_as_lmmse():
    _, given = draw(qam(4), 2, 3, 5)
    close(
        EPDetector(qam(4), damping=1e-20).double()(*given),
        LMMSEDetector(qam(4))(*given),
        atol=1e-5,
        rtol=1e-5,
    )


def test_ep_is_exact_for_orthogonal_streams():
    constellation = irregular(3)
    _, (y, h, prior) = draw(constellation, 4, 3, 0, prior_mean=2)
    h = torch.linalg.qr(h).Q * torch.tensor([0.5, 1, 2])
    close(EPDetector(constellation).double()(y, h, prior), brute_force(constellation, y, h, prior))


@pytest.mark.parametrize("prior_mean", [0, 2])
def test_ep_and_a_short_list_lie_between_lmmse_and_exact(prior_mean):
    constellation = qam(4)
    bits, given = draw(constellation, 3, 3, 11, 400, prior_mean)
    detectors = LMMSEDetector(constellation), EPDetector(constellation), KBestDetector(constellation, 8)
    lmmse, ep, kbest = (information(bits, given[2] + each.double()(*given)) for each in detectors)
    exact = information(bits, given[2] + ExactDetector(constellation)(*given))
    assert lmmse + 0.02 < ep < exact
    assert exact - 0.02 < kbest < exact


@pytest.mark.parametrize("kind", DETECTORS)
def test_a_stream_without_a_channel_gets_nothing_and_changes_nothing(kind):
    detector = kind(qam(2)).double()  # so few points that K-best drops no path
    _, (y, h, prior) = draw(qam(2), 2, 3, 5, prior_mean=1)
    llr = detector(y, h * torch.tensor([1, 0, 1]), prior)
    assert llr[:, :, 1].abs().max() < 1e-9
    close(llr[:, :, ::2], detector(y, h[..., ::2], prior[:, :, ::2]))
    assert detector(y, 0 * h, prior).abs().max() < 1e-9


@pytest.mark.parametrize("kind", DETECTORS)
def test_sure_priors_of_the_others_leave_one_stream(kind):
    bits, (y, h, prior) = draw(qam(4), 2, 3, 0)
    prior[:, :, 1:] = 80.0 * (1 - 2 * bits[:, :, 1:])
    expected = brute_force(qam(4), y, h, prior, max_log=kind is KBestDetector)
    detector = KBestDetector(qam(4), 1, clip=1e9) if kind is KBestDetector else kind(qam(4)).double()
    close(detector(y, h, prior)[:, :, 0], expected[:, :, 0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("kind", DETECTORS)
@pytest.mark.parametrize("snr_db", [60, 100])
def test_single_precision_makes_no_error_far_above_the_waterfall(kind, snr_db):
    constellation = qam(4).float()
    bits, given = draw(constellation, 4, 3, snr_db)
    assert information(bits, kind(constellation)(*given)) > 0.999


def test_more_streams_than_antennas_without_noise():
    constellation = qam(2).float()
    bits, given = draw(constellation, 2, 3, 50, 300)
    assert information(bits, KBestDetector(constellation, 4)(*given)) > 0.99
    errors = [((kind(constellation)(*given) < 0) != bits).sum() for kind in (EPDetector, LMMSEDetector)]
    assert errors[0] < errors[1] / 2


@pytest.mark.parametrize("kind", [ExactDetector, EPDetector, KBestDetector])
def test_first_and_second_derivatives(kind):
    detector = kind(qam(2)).double()
    given = [each.requires_grad_() for each in draw(qam(2), 2, 3, 0, 1, prior_mean=1)[1]]
    assert torch.autograd.gradcheck(detector, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(detector, given, fast_mode=True)


@pytest.mark.parametrize("kind", [ExactDetector, EPDetector, KBestDetector])
def test_pieces_change_neither_llrs_nor_gradients(kind, monkeypatch):
    detector = kind(qam(2)).double()
    given = [each.requires_grad_() for each in draw(qam(2), 2, 2, 0, 5, prior_mean=1)[1]]
    results = []
    for most in (1 << 24, 100):
        monkeypatch.setattr(elements, "_MOST_VALUES", most)
        llr = detector(*given)
        results.append([llr, *torch.autograd.grad(llr.square().sum(), given)])
    close(*results)


def test_training_the_damping_improves_ep():
    constellation = qam(4).float()
    detector = EPDetector(constellation, 2, damping=0.01).requires_grad_()
    bits, fresh = draw(constellation, 4, 4, 10, 300)
    before = information(bits, detector(*fresh))
    optimizer = torch.optim.Adam(detector.parameters(), 0.3)
    for _ in range(12):
        sent, given = draw(constellation, 4, 4, 10, 100)
        optimizer.zero_grad()
        torch.nn.functional.softplus((2 * sent - 1) * detector(*given)).mean().backward()
        optimizer.step()
    assert information(bits, detector(*fresh)) > before + 0.015
    assert all(each.kind == "damping" and each() > 0.05 for each in detector.damping)


def test_exact_refuses_too_many_terms():
    ExactDetector(qam(4)).check(4)
    with pytest.raises(SettingError, match="262,144 terms"):
        ExactDetector(qam(6)).check(3)
