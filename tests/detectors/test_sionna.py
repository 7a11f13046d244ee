"""Each detector beside Sionna's, on the same inputs. Its LLRs have the other sign."""

import pytest
import torch
from mimo import draw, information

from unfold.detectors import EPDetector, ExactDetector, KBestDetector, LMMSEDetector
from unfold.modulation.constellation import Constellation

phy = pytest.importorskip("sionna.phy")
ON = {"precision": "double", "device": "cpu"}
QAM16 = {"constellation_type": "qam", "num_bits_per_symbol": 4, **ON}


@pytest.fixture
def constellation():
    with torch.compiler.set_stance("force_eager"):  # Sionna would compile a part of its K-best detector
        yield Constellation(phy.mapping.Constellation(**QAM16).points.numpy()).double()


def theirs(detector, y, h, *prior):
    noise = torch.eye(y.shape[2], dtype=y.dtype).expand(*y.shape, -1)
    return -detector(y, h, noise, *(-each for each in prior))


def agree(ours, other):
    """Our points are stored in single precision."""
    torch.testing.assert_close(ours, other, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("shape", [(4, 2), (4, 4), (2, 3)])
def test_lmmse(constellation, shape):
    _, given = draw(constellation, *shape, 8, prior_mean=2)
    agree(
        LMMSEDetector(constellation)(*given), theirs(phy.mimo.MMSEPICDetector("bit", "app", **QAM16), *given)
    )


@pytest.mark.parametrize("shape", [(4, 2), (2, 3)])
def test_exact(constellation, shape):
    _, (y, h, prior) = draw(constellation, *shape, 8, 10, prior_mean=2)
    posterior = theirs(phy.mimo.MaximumLikelihoodDetector("bit", "app", shape[1], **QAM16), y, h, prior)
    agree(ExactDetector(constellation)(y, h, prior), posterior - prior)


@pytest.mark.parametrize("shape", [(4, 2), (4, 4), (2, 3)])
def test_ep(constellation, shape):
    """Sionna's is set to start from the points' true variance, and to demap exactly."""
    _, (y, h, prior) = draw(constellation, *shape, 8)
    other = phy.mimo.EPDetector("bit", 4, l=10, beta=0.9, **ON)
    other._es = torch.tensor(0.5, dtype=torch.float64)
    other._prec = 1e-6
    other._symbollogits2llrs = phy.mapping.SymbolLogits2LLRs("app", 2, **ON)
    ours = EPDetector(constellation, iterations=9, damping=0.1, least_variance=16e-6).double()
    agree(ours(y, h, prior), theirs(other, y, h))


def test_kbest_where_sionnas_list_has_both_values_of_a_bit(constellation):
    _, (y, h, prior) = draw(constellation, 4, 2, 5)
    other = theirs(phy.mimo.KBestDetector("bit", 2, 16, **QAM16), y, h)
    both = other.abs() < 20
    assert both.double().mean() > 0.7
    agree(KBestDetector(constellation, 16)(y, h, prior)[both], other[both])


def test_kbest_tells_as_much_as_sionnas_of_four_streams(constellation):
    bits, (y, h, prior) = draw(constellation, 4, 4, 10, 500)
    ours = KBestDetector(constellation, 64)(y, h, prior)
    other = theirs(phy.mimo.KBestDetector("bit", 4, 64, **QAM16), y, h)
    assert information(bits, ours) > information(bits, other) - 0.002
    assert ((ours < 0) != (other < 0)).double().mean() < 0.002
