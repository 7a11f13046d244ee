"""Quasi-cyclic and fixed-point decoding."""

import numpy as np
import pytest
import torch
from helpers import generator
from hypothesis import given
from hypothesis import strategies as st

from unfold import BPDecoder, LDPCCode, UnfoldError
from unfold.coding.lifting import find_lifting
from unfold.coding.matrices import lifted
from unfold.standards.nr.ldpc import LiftedCode

FIXED = {"schedule": "layered", "rule": "min-sum", "scale": 0.75}
OPTIONS = [
    {},
    {"schedule": "layered"},
    {"rule": "min-sum", "scale": 0.8, "offset": 0.1, "damping": 0.9},
    {"schedule": "layered", "scale": 0.9, "weights": "layer"},
    FIXED | {"bits": 8},
    FIXED | {"bits": 16, "offset": 0.2, "early_stop": False},
]


@given(st.integers(12, 70), st.integers(0, 99))
def test_the_structure_of_a_plain_matrix_is_found_unless_one_entry_moves(size, seed):
    base = np.random.default_rng(seed).integers(-1, size, (3, 7))
    base[0] = abs(base[0])
    matrix = lifted(base, size)
    found, places = find_lifting(matrix), np.nonzero(base >= 0)
    assert found.size == size and np.array_equal(found.blocks, [*places, base[places]])
    matrix.indices[0] = (matrix.indices[0] + 1) % size
    assert find_lifting(matrix) is None


def noisy(code, means):
    signs = 1.0 - 2 * code.encode(torch.randint(2, (len(means), code.k), generator=generator()))
    return means[:, None] * signs + (2 * means[:, None]).sqrt() * torch.randn(
        signs.shape, generator=generator(1)
    )


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize("shape", [(2, 13, 75, 20), (1, 24, 528, 6), (1, 72, 1500, 8)], ids=str)
def test_one_codeword_a_batch_and_pytorch_agree(shape, options):
    code = LiftedCode(*shape)
    llr, decoder = noisy(code, torch.logspace(0.3, 1.8, 70)), BPDecoder(code, 5, **options)
    batch, wanted = decoder.decode(llr), BPDecoder(code, 5, backend="torch", **options).decode(llr)
    exact = {"atol": 0, "rtol": 1e-5} if "bits" in options else {"atol": 1e-3, "rtol": 1e-4}
    torch.testing.assert_close(vars(batch), vars(wanted), **exact)
    assert torch.equal(torch.stack([decoder(each) for each in llr]), batch.codeword_llr)
    llr[69, 3] = torch.nan
    assert batch.success[69] and not decoder.decode(llr).success[69] and not decoder.decode(llr[69]).success


def test_a_changed_knob_takes_effect_however_it_was_changed():
    decoder, llr = BPDecoder(LiftedCode(2, 16, 160, 5), 2, rule="min-sum"), 1 + torch.randn(240)
    before = decoder(llr)
    decoder.layers[0].scale.raw.data.fill_(-0.5)
    assert not torch.equal(decoder(llr), before)
    torch.testing.assert_close(decoder(llr), decoder.double()(llr.double()).float())


def test_fixed_point_loses_less_than_a_tenth_of_a_decibel():
    code = LDPCCode.regular(504, 252)

    def lost(ebn0_db, **options):
        llr = noisy(code, torch.full((6000,), 2 * 10 ** (ebn0_db / 10)))
        return int((~BPDecoder(code, 20, **FIXED, **options).decode(llr).success).sum())

    assert max(lost(2.3, bits=8), lost(2.3, bits=16)) < lost(2.2) < 300
    with pytest.raises(UnfoldError, match="needs rule=min-sum"):
        BPDecoder(code, bits=8)
