import numpy as np
import pytest
import torch
from helpers import all_words, marginal_llrs
from hypothesis import given
from hypothesis import strategies as st

from unfold import UnfoldError, use_backend
from unfold.coding import BCJRDecoder, ConvolutionalCode

CODES = [
    {"generators": (0o7, 0o5), "feedback": 0o7},
    {"generators": (0o7, 0o5), "feedback": 0o7, "terminated": False},
    {"generators": (0o133, 0o171), "puncturing": (1, 1, 1, 0, 0, 1)},
    {"generators": (0o13, 0o15, 0o17), "feedback": 0o13},
    {"generators": (0o3,)},
]


def taps(polynomial, memory):
    return [int(digit) for digit in format(polynomial, f"0{memory + 1}b")]


@pytest.mark.parametrize("backend", ["torch", "numba"])
@given(
    st.lists(st.integers(0, 1), min_size=1, max_size=30),
    st.lists(st.integers(8, 15), min_size=2, max_size=4),
    st.booleans(),
)
def test_outputs_times_feedback_equal_input_times_generator(backend, bits, polynomials, recursive):
    feedback, *generators = polynomials
    code = ConvolutionalCode(len(bits), generators, feedback=feedback if recursive else None)
    with use_backend(backend):
        outputs = code.encode(torch.tensor(bits)).view(-1, len(generators)).T.numpy()
    for output, generator in zip(outputs, generators, strict=True):
        left = np.convolve(output, taps(feedback if recursive else 8, 3)) % 2
        right = np.convolve(bits, taps(generator, 3)) % 2
        length = len(bits) if recursive else len(right)
        assert (left[:length] == right[:length]).all()


def test_the_802_11_code_has_free_distance_ten():
    weights = ConvolutionalCode(10, (0o133, 0o171)).encode(all_words(10)[1:]).sum(1)
    assert weights.min() == 10


@pytest.mark.parametrize("backend", ["torch", "numba"])
@pytest.mark.parametrize("rule", ["log-map", "max-log"])
@pytest.mark.parametrize("options", CODES)
def test_bcjr_equals_brute_force_marginals(options, rule, backend):
    code, bits = ConvolutionalCode(7, **options), all_words(7)
    words = torch.cat([bits, code.encode(bits)], 1)
    llr, prior = torch.zeros(19, code.n), torch.randn(19, 7)
    llr[:, code.transmitted] = 3 * torch.randn(19, len(code.transmitted))
    sharpness = 1 if rule == "log-map" else 1e7
    expected = (
        marginal_llrs(words, -sharpness * torch.cat([prior, llr], 1).double() @ words.double().T) / sharpness
    )
    decoded = BCJRDecoder(code, rule=rule, backend=backend).decode(llr, prior)
    result = torch.cat([decoded.llr, decoded.codeword_llr], 1)
    torch.testing.assert_close(
        result.clamp(-999, 999), expected.float().clamp(-999, 999), atol=1e-4, rtol=1e-4
    )


def test_gradcheck_at_zero_llrs():
    decoder = BCJRDecoder(ConvolutionalCode(4, **CODES[0]))
    llr = torch.randn(2, 12, dtype=torch.float64)
    llr[:, 2::3] = 0
    assert torch.autograd.gradcheck(decoder, llr.requires_grad_())
    assert torch.autograd.gradgradcheck(decoder, llr, fast_mode=True)


def test_bad_polynomials_are_named():
    with pytest.raises(UnfoldError, match="feedback: must have 3"):
        ConvolutionalCode(4, (0o7, 0o5), feedback=0o3)
