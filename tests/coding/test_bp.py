import csv

import pytest
import torch
from helpers import all_words, build, marginal_llrs
from scipy import stats

from unfold import BPDecoder, LDPCCode, UnfoldError
from unfold.evaluation.monte_carlo import FrameSource, Stop, simulate_point

TREE = [[1, 1, 1, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 1, 0, 1, 1]]
BACKENDS = ["torch", "numba"]
VARIANTS = [
    {},
    {"schedule": "layered"},
    {"damping": 0.7, "scale": 0.9},
    {"rule": "min-sum", "scale": 0.8},
    {"rule": "min-sum", "offset": 0.3, "schedule": "layered", "damping": 0.8},
]


def noisy_words(code, frames, variance):
    words = code.encode(torch.randint(2, (frames, code.k)))
    return words, 2 / variance * (1 - 2 * words + variance**0.5 * torch.randn(words.shape))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("schedule", ["flooding", "layered"])
@pytest.mark.parametrize("rule", ["sum-product", "min-sum"])
def test_exact_on_a_tree(backend, schedule, rule):
    code = LDPCCode(TREE)
    llr = 4 * torch.randn(40, 8)
    llr[::2, 2] = 0
    words = code.encode(all_words(code.k))
    sharpness = 1 if rule == "sum-product" else 1e6  # min-sum gives max-marginals
    expected = marginal_llrs(words, -sharpness * llr.double() @ words.double().T) / sharpness
    decoder = BPDecoder(code, 4, rule=rule, schedule=schedule, early_stop=False, backend=backend)
    torch.testing.assert_close(decoder(llr), expected.float(), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("early_stop", [False, True])
@pytest.mark.parametrize(
    "options", [*VARIANTS, {"weights": "layer"}, {"weights": "edge", "schedule": "layered"}]
)
def test_kernel_equals_the_layers(options, early_stop):
    code = LDPCCode.irregular(300, 120)
    _, llr = noisy_words(code, 75, 0.7)
    decoder = BPDecoder(code, 8, early_stop=early_stop, **options)
    for parameter in decoder.parameters() if "weights" in options else ():
        parameter.data += 0.1 * torch.randn_like(parameter)
    decoder.backend = "torch"
    slow = decoder.decode(llr)
    decoder.backend = "numba"
    fast = decoder.decode(llr)
    torch.testing.assert_close(fast.codeword_llr, slow.codeword_llr, atol=5e-3, rtol=1e-3)
    assert torch.equal(fast.success, slow.success) and 0 < fast.success.sum() < 75
    assert torch.equal(fast.decoder_iterations, slow.decoder_iterations)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("options", VARIANTS)
def test_saturation_and_silence(backend, options):
    code = LDPCCode.irregular(200, 80)
    words, llr = noisy_words(code, 4, 0.1)
    decoder = BPDecoder(code, 30, early_stop=False, backend=backend, **options)
    for size in (1, 1e3, 1e30):
        posterior = decoder(llr * size)
        assert posterior.isfinite().all() and torch.equal(posterior < 0, words == 1)
    assert ((llr < 0) != words).any()
    assert torch.equal(decoder(llr * torch.inf) < 0, words == 1)
    assert not decoder.decode(0 * llr).success.any()
    llr[0, 5] = torch.nan
    assert decoder.decode(llr).success.tolist() == [False, True, True, True]


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("options", [{}, {"damping": 0.9}, {"rule": "min-sum"}])
def test_saturated_totals_do_not_derail_the_layered_schedule(backend, options):
    code = LDPCCode.irregular(2000, 1000)
    words, llr = noisy_words(code, 16, 0.45)
    decoder = BPDecoder(code, 30, schedule="layered", early_stop=False, backend=backend, **options)
    overconfident = llr * decoder.limit / 6
    assert ((decoder(overconfident) < 0) != words).sum() < 0.05 * ((llr < 0) != words).sum()
    state = decoder.run(decoder.start(overconfident), 4)
    sums = state.channel.index_add(1, decoder.graph.bits.flatten(), state.messages.flatten(1))
    torch.testing.assert_close(state.total[:, :-1], sums[:, :-1], atol=1e-4 * decoder.limit, rtol=0)
    assert state.total[:, :-1].abs().max() == 3 * decoder.limit


@pytest.mark.parametrize("options", VARIANTS)
def test_gradcheck_with_a_punctured_bit(options):
    decoder = BPDecoder(LDPCCode.irregular(12, 6), 3, early_stop=False, **options).double()
    llr = torch.randn(2, 12, dtype=torch.float64)
    llr[:, 3] = 0 if "rule" not in options else 0.01
    assert torch.autograd.gradcheck(decoder, llr.requires_grad_())


def test_a_state_continues_where_it_stopped():
    code = LDPCCode.irregular(100, 50)
    _, llr = noisy_words(code, 3, 1.0)
    half = BPDecoder(code, 2, early_stop=False)
    total = half.run(half.run(half.start(llr))).total[:, :-1]
    torch.testing.assert_close(total, BPDecoder(code, 4, early_stop=False)(llr), atol=1e-4, rtol=1e-4)


def test_shapes_and_refusals():
    decoder = BPDecoder(LDPCCode(TREE))
    for shape in [(8,), (2, 3, 8), (0, 8)]:
        assert decoder(torch.ones(shape)).shape == shape
    with pytest.raises(UnfoldError, match=r"\[\.\.\., 8\]"):
        decoder(torch.ones(7))
    with pytest.raises(UnfoldError, match="no gradients"):
        BPDecoder(LDPCCode(TREE), learnable=True, backend="numba")(torch.ones(8))


@pytest.mark.parametrize("curve", range(5))
def test_frame_error_rates_agree_with_aff3ct(data, curve):
    curves = {}
    with open(data / "codes" / "aff3ct_curves.csv") as file:
        for row in csv.DictReader(file):
            curves.setdefault(tuple(row.values())[:5], []).append(row)
    (matrix, *values), rows = list(curves.items())[curve]
    keys = ("schedule", "rule", "scale", "iterations")
    decoder = [f"receiver.decoder.{key}={value}" for key, value in zip(keys, values, strict=True)]
    link, receiver = build("link=awgn", f"link.code_file={data / 'codes' / matrix}", *decoder)
    for row in (row for row in rows if float(row["fer"]) > 6e-4):
        source = FrameSource(link, link.snr_db(float(row["ebn0_db"])), seed=0)
        *_, tally = simulate_point(receiver, source, Stop(100, 300_000), 2048)
        pairs = [(tally.final_frame_errors, tally.frames), (int(row["frame_errors"]), int(row["frames"]))]
        p_value = stats.fisher_exact([[errors, frames - errors] for errors, frames in pairs]).pvalue
        print(
            matrix, values, row["ebn0_db"], f"{pairs[0][0] / pairs[0][1]:.3g}", row["fer"], f"p={p_value:.3f}"
        )
        assert p_value > 1e-3
