"""The doors of the grid equalizer: what a part is given, and what becomes of its results."""

import numpy as np
import pytest
import torch
from helpers import build, generator

import unfold
from unfold.detectors import LMMSEDetector
from unfold.estimators import SparseBayesianEstimator

NR = "link=nr", "link.prbs=3", "link.users=2"


class Spy(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner, self.calls = inner, []

    def forward(self, *given):
        self.calls.append(given)
        return self.inner(*given)


class Flat(torch.nn.Module):
    """One gain for each stream and antenna, by least squares."""

    def forward(self, y, mean, variance):
        x = mean.flatten(2)
        gram = x @ x.mH
        gains = y.flatten(2) @ x.mH @ torch.linalg.inv(gram)
        return gains[..., None, None].expand(-1, -1, -1, *y.shape[2:]), y.real.new_zeros(())


def nmse(found, true):
    return float((found - true).abs().square().sum() / true.abs().square().sum())


def test_a_detector_gets_white_noise_and_no_known_symbols():
    random = np.random.default_rng(0)
    pilots = np.zeros((2, 6, 40), complex)
    pilots[0, 0], pilots[1, 1] = np.exp(2j * np.pi * random.random((2, 40)))  # each under the other's data
    grid = unfold.ResourceGrid(pilots, pilots == 0, unfold.modulation.QAM(4).points(), max_delay=2)
    link = unfold.link_for(
        grid, unfold.LDPCCode.irregular(400, 200), antennas=3, profile="TDL-A30", gain_spread_db=10
    )
    sent, observation = link.simulate(16, snr_db=10.0, generator=generator())
    receiver = unfold.receiver_for(
        link, name="known_channel", detector=Spy(LMMSEDetector(link.layout.constellation))
    )
    receiver(observation, sent)
    y, h, prior = receiver.detector.calls[0]
    assert h.shape == (16, 240, 3, 2) and prior.shape == (16, 240, 2, 2)
    noise = y - (h @ sent.symbols.flatten(2).mT[..., None])[..., 0]
    torch.testing.assert_close(noise.abs().square().mean((0, 1)), torch.ones(3), atol=0.06, rtol=0)


def test_the_built_in_detector_gives_the_same_through_its_door():
    link, receiver = build(*NR)
    observation = link.simulate(6, snr_db=2.0, generator=generator())[1]
    wanted = receiver(observation)
    receiver.equalizer.detector = spy = Spy(receiver.equalizer.detector)
    torch.testing.assert_close(receiver(observation).llr, wanted.llr)
    assert len(spy.calls) > 2 and spy.calls[0][0].shape == (6, 12 * 36, 4)


def test_an_estimator_gets_the_pilots_then_soft_data_and_at_last_the_decoded_symbols():
    link, receiver = build(*NR, "link.profile=TDL-A", "link.delay_spread_ns=1", "link.doppler_hz=0")
    sent, observation = link.simulate(12, snr_db=torch.linspace(-2, 15, 12), generator=generator())
    receiver.equalizer.estimator = spy = Spy(Flat())
    decoded = receiver(observation)
    (_, mean, variance), data = spy.calls[0], torch.from_numpy(link.frame.data)
    torch.testing.assert_close(mean, sent.symbols * ~data)
    torch.testing.assert_close(variance, data.float().expand_as(variance))
    assert any(0 < each[2].mean() < 0.6 for each in spy.calls) and not spy.calls[1][2].any()
    assert decoded.success[-4:].all() and nmse(decoded.taps[-4:], sent.taps[-4:]) < 1e-3
    assert float((decoded.noise_variance / observation.noise_variance).median()) == pytest.approx(1, abs=0.15)
    assert not any("adapter" in name for name in receiver.state_dict())


def test_the_built_in_estimator_serves_without_state_and_knows_its_error():
    link, receiver = build(*NR, "receiver=joint")
    sent, observation = link.simulate(16, snr_db=10.0, generator=generator())
    estimator, data = SparseBayesianEstimator(link.layout), torch.from_numpy(link.frame.data)
    y = 300 * observation.samples
    first, error = estimator(y, sent.symbols * ~data, data.float().expand(sent.symbols.shape))
    last = estimator(y, sent.symbols, torch.zeros(sent.symbols.shape))[0]
    torch.testing.assert_close(first / 300, receiver.estimate(observation.samples), atol=0.02, rtol=0)
    assert nmse(last / 300, sent.taps) < 0.5 * nmse(first / 300, sent.taps)
    assert 0.5 < float(error.mean() / (first - 300 * sent.taps).abs().square().mean()) < 2


@pytest.mark.parametrize(
    ("kind", "result", "message"),
    [
        ("detector", lambda y, h, prior: prior.mT[:, 1:], "detector: must return real LLRs"),
        ("estimator", lambda y, mean, variance: y, "estimator: must return the channel and"),
        ("estimator", lambda y, mean, variance: (y, variance), "estimator: must return a complex channel"),
        ("estimator", lambda y, mean, variance: (y[:, :, None] * mean[:, None], variance), "broadcasts to"),
    ],
)
def test_a_result_of_the_wrong_form_is_named(kind, result, message):
    link, receiver = build(*NR)
    setattr(receiver.equalizer, kind, Spy(result))
    with pytest.raises(unfold.UnfoldError, match=message):
        receiver(link.simulate(3, snr_db=5.0, generator=generator())[1])
