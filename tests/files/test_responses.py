"""Impulse responses beside other columns, and in other tools' files."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from unfold import UnfoldError
from unfold.channels import MeasuredChannel
from unfold.channels.response_files import read_responses


def read(folder, header, columns):
    rows = [",".join(str(cell).strip("()") for cell in row) for row in zip(*columns, strict=True)]
    (folder / "a.csv").write_text("\n".join([header, *rows]))
    return read_responses(folder / "a.csv", None, "auto", False)


@given(st.integers(0, 999), st.integers(3, 9), st.integers(3, 9))
def test_every_layout_gives_the_same_taps(tmp_path_factory, seed, count, taps):
    folder, h = (
        tmp_path_factory.mktemp("h"),
        np.random.default_rng(seed).normal(size=(count, taps, 2)) @ [1, 1j],
    )
    names, clock, lags = (
        ",".join(f"h{lag}" for lag in range(taps)),
        1.7e9 + np.arange(count) ** 2,
        np.arange(taps),
    )
    flat, every = h.ravel(), np.tile(lags, count)
    for header, columns in [
        (f"timestamp,{names}", [clock, *h.T]),
        (f"{names},Time (s),rssi", [*h.T, clock, -clock]),
        ("", [np.arange(count) + 7, *h.T]),
        ("delay_ns,mag,phase_deg", [2.5 * every, abs(flat), np.angle(flat, True)]),
        ("frame,tap,re,im", [np.repeat(np.arange(count), taps), every, flat.real, flat.imag]),
        ("tau,Power (dB),Phase (rad)", [every + 3, 20 * np.log10(abs(flat)), np.angle(flat)]),
        ("delay," + ",".join(f"run{index}" for index in range(count)), [lags / 3, *h]),
    ]:
        np.testing.assert_allclose(read(folder, header, columns), h, atol=1e-9, err_msg=header)
    (folder / "a.txt").write_text(f"h = {h}")
    np.testing.assert_allclose(read_responses(folder / "a.txt", None, "auto", False), h, atol=1e-3)


def test_delays_that_are_left_out_are_zero_and_uneven_ones_are_refused(tmp_path):
    assert read(tmp_path, "tap,re,im", [[0, 3], [1, 0], [0, 2]]).tolist() == [[1, 0, 0, 2j]]
    with pytest.raises(UnfoldError, match="evenly spaced"):
        read(tmp_path, "delay_ns,re,im", [[0, 30, 70], [1, 1, 1], [0, 0, 0]])
    with pytest.raises(UnfoldError, match="frequency response"):
        read(tmp_path, "freq_hz,re,im", [[1, 2, 3], [1, 1, 1], [0, 0, 0]])


def test_ordinary_files(data):
    def responses(name, taps):
        return MeasuredChannel.from_file(data / "ordinary_files" / name, taps).responses.numpy()

    stamped, wanted = responses("timestamp_column.csv", 4), np.array([1, 0.5j, 0, -0.25, 0.1 + 0.1j, 0.05])
    assert stamped.shape == (5, 4) and abs(stamped[0, 0] - (0.172 - 0.176j)) < 1e-3
    np.testing.assert_allclose(
        responses("delay_mag_phase.csv", 6), [wanted / np.linalg.norm(wanted)], atol=1e-5
    )
    assert responses("uwa_like.mat", 4).shape == responses("singleton_axes.npy", 4).shape == (20, 4)
    with pytest.raises(UnfoldError, match="Touchstone"):
        responses("echo.s2p", 64)


def test_a_watermark_files_rate_counts(data):
    def spread(rate):
        channel = MeasuredChannel.from_file(data / "ordinary_files/watermark_like.mat", 64, rate=rate)
        return np.cov(np.arange(64), aweights=channel.responses.abs().square().mean(0).numpy(), ddof=0) ** 0.5

    assert spread(64_000) / spread(32_000) == pytest.approx(2, rel=0.1)


def test_an_empty_column_of_phases_is_not_taken_as_zeros(tmp_path):
    with pytest.raises(UnfoldError, match="phase_rad holds no numbers"):
        read(tmp_path, "delay,magnitude,phase_rad", [[0, 1, 2], [1, 0.5, 0.2], [""] * 3])
