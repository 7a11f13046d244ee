"""Seeded LDPC matrices. A seed gives the same matrix on every machine."""

import functools
import logging

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from unfold.coding.matrices import from_edges
from unfold.core.errors import UnfoldError

logger = logging.getLogger(__name__)


def _grow(
    checks: int, wanted: NDArray[np.int64], cap: int, random: np.random.RandomState, staircase: bool
) -> tuple[sparse.csr_array, int]:
    """A matrix with the wanted column weights, and how many of its edges closed a 4-cycle."""
    from unfold.kernels.cpu.edge_growth import grow  # Numba is slow to import

    n = len(wanted)
    bit_checks, bit_degree = np.zeros((n, max(2, wanted.max())), np.int64), np.zeros(n, np.int64)
    check_bits, check_degree = np.zeros((checks, cap), np.int64), np.zeros(checks, np.int64)
    if staircase:
        k = n - checks
        steps = np.arange(checks)
        bit_checks[k:, 0] = steps
        bit_checks[k:, 1] = steps + 1
        bit_degree[k:] = wanted[k:]
        check_bits[:, 0] = k + steps
        check_bits[:, 1] = k + steps - 1
        check_degree[:] = np.minimum(steps + 1, 2)
    starts = random.randint(checks, size=wanted.sum(), dtype=np.int64)
    order = random.permutation(checks).astype(np.int64)
    graph = (bit_checks, bit_degree, check_bits, check_degree)
    cycles = grow(graph, wanted, starts, order)
    bits, slots = np.nonzero(np.arange(bit_checks.shape[1]) < bit_degree[:, None])
    return from_edges(bit_checks[bits, slots], bits, (checks, n)), cycles


def _information_weights(k: int, checks: int, heaviest: int) -> NDArray[np.int64]:
    """Weights of 3 and `heaviest`, mixed so that the mean over all columns is 3 where that is possible."""
    weights = np.full(k, min(3, checks), np.int64)
    if heaviest > 3:
        heavy, rest = divmod(checks + 1, heaviest - 3)
        weights[:heavy] = heaviest
        weights[heavy : heavy + 1] += rest
    return weights


@functools.lru_cache(maxsize=16)
def irregular_matrix(n: int, k: int, seed: int) -> sparse.csr_array:
    """[information columns | staircase] of mean column weight 3, without 4-cycles where the size allows."""
    checks = n - k
    staircase = np.array([2] * (checks - 1) + [1])
    heaviest = min(max(10, 3 + -(-(checks + 1) // k)), 40, checks)
    for weight in dict.fromkeys([heaviest, min(heaviest, 6), min(heaviest, 4), 3]):
        wanted = np.concatenate([_information_weights(k, checks, weight), staircase])
        cap = 2 * int(wanted.sum()) // checks + 8
        matrix, cycles = _grow(checks, wanted, cap, np.random.RandomState(seed), staircase=True)
        if cycles == 0:
            return matrix
    logger.warning("the (%d, %d) LDPC code has too few checks to be free of 4-cycles", n, k)
    return matrix


def regular_matrix(n: int, k: int, column_weight: int, random: np.random.RandomState) -> sparse.csr_array:
    """Equal column weights, and row weights as equal as the size allows. The rank may fall short."""
    best: tuple[sparse.csr_array, int] | None = None
    cap = -(-n * column_weight // (n - k))
    for _ in range(30):
        matrix, cycles = _grow(n - k, np.full(n, column_weight, np.int64), cap, random, staircase=False)
        if cycles == 0:
            return matrix
        if cycles > 0 and (best is None or cycles < best[1]):
            best = matrix, cycles
    if best is None:
        raise UnfoldError(f"no ({n}, {k}) code of column weight {column_weight} was found; use a longer code")
    logger.warning("the regular (%d, %d) LDPC code has 4-cycles", n, k)
    return best[0]
