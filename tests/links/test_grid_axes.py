"""Grids with their subcarriers first, as MATLAB has them."""

import numpy as np
import pytest
from helpers import build
from scipy.io import savemat

import unfold

POINTS = [1, -1]


def pilots_of(*shape):
    """[streams, symbols, subcarriers] or without the streams, each pilot with a value of its own."""
    pilots = np.zeros(shape, complex)
    pilots[..., 1, ::2] = np.exp(1j * np.arange(pilots[..., 1, ::2].size)).reshape(*shape[:-2], -1)
    return pilots


@pytest.mark.parametrize("route", ["arrays", "grid.mat", "grid.npz"])
@pytest.mark.parametrize(
    ("shape", "more"),
    [((2, 14, 24), {}), ((14, 12), {"bins": np.arange(12)}), ((14, 24), {"subcarriers_first": True})],
)
def test_a_grid_is_turned_round_where_its_axes_are_certain(route, shape, more, tmp_path, caplog):
    pilots = pilots_of(*shape)
    given = {"pilots": pilots.T, "data": pilots.T == 0, "points": POINTS, **more}
    if route == "arrays":
        grid = unfold.ResourceGrid(**given)
    else:
        savemat(tmp_path / "grid.mat", given)
        np.savez(tmp_path / "grid.npz", **given)
        grid = build("link=ofdm_grid", f"link.grid_file={tmp_path / route}")[0].frame
    assert np.array_equal(grid.pilots, pilots.reshape(-1, *shape[-2:]))
    assert np.array_equal(grid.data, grid.pilots == 0) and "transposed" not in caplog.text


@pytest.mark.parametrize(
    ("shape", "more", "doubted"),
    [
        ((72, 14), {}, True),
        ((12, 14), {}, True),
        ((72, 140), {}, True),
        ((2, 48, 14), {}, True),
        ((16, 16), {"bins": np.arange(16)}, True),
        ((14, 72), {}, False),
        ((100, 52), {"bins": np.arange(52)}, False),
        ((72, 14), {"subcarriers_first": False}, False),
    ],
)
def test_a_doubtful_grid_is_taken_as_it_is_with_a_warning(shape, more, doubted, caplog):
    pilots = pilots_of(*shape)
    grid = unfold.ResourceGrid(pilots, pilots == 0, POINTS, **more)
    assert (grid.symbols, grid.subcarriers) == shape[-2:]
    assert ("subcarriers_first=True" in caplog.text) == doubted
