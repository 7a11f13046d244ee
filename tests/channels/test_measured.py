import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

from unfold import UnfoldError
from unfold.channels import MeasuredChannel

TAPS = np.random.default_rng(0).normal(size=(5, 4, 2)).round(3) @ np.array([1, 1j])


def assert_reads(path, taps=TAPS, **options):
    expected = np.pad(taps / np.linalg.norm(taps, axis=1, keepdims=True), ((0, 0), (0, 8 - taps.shape[1])))
    np.testing.assert_allclose(MeasuredChannel.from_file(path, 8, **options).responses, expected, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-200, 1e-6, 32768, 1e200])
def test_binary_formats_at_any_scale(tmp_path, scale):
    taps = TAPS * scale
    np.save(tmp_path / "h.npy", taps)
    np.savez(tmp_path / "h.npz", cir=taps, rate=5.0)
    scipy.io.savemat(tmp_path / "h.mat", {"cir": taps, "note": "text", "rate": 5.0})
    with h5py.File(tmp_path / "v73.mat", "w", userblock_size=512) as file:
        file["cir"] = np.rec.fromarrays([taps.real.T, taps.imag.T], names="real,imag")
    np.savetxt(tmp_path / "h.csv", taps, delimiter=",")
    np.savetxt(tmp_path / "h.txt", taps)
    for path in tmp_path.iterdir():
        assert_reads(path)


@given(
    delimiter=st.sampled_from([",", ";", "\t", " "]),
    comma=st.booleans(),
    cell=st.sampled_from(["{:.3f}{:+.3f}j", "{:.3f}{:+.3f}i", "({:e}{:+e}j)", "pairs"]),
    head=st.sampled_from(["", "# comment\n", "Messung Küche 2\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_text_as_people_save_it(tmp_path_factory, delimiter, comma, cell, head, newline, encoding):
    if cell == "pairs":
        cell = "{:.3f}" + delimiter + "{:.3f}"
        head += delimiter.join(f"{part}_{tap}" for tap in range(4) for part in ("re", "im")) + "\n"
    body = "\n".join(delimiter.join(cell.format(tap.real, tap.imag) for tap in row) for row in TAPS)
    body = body.replace(".", ",") if comma and delimiter in ";\t" else body
    (path := tmp_path_factory.mktemp("text") / "h.csv").write_bytes(
        (head + body).replace("\n", newline).encode(encoding)
    )
    assert_reads(path)


def test_pandas_index_and_matlab_spacing(tmp_path):
    (path := tmp_path / "h.csv").write_text(",0,1,2\n0,1 + 2i,3 - 1i,0\n1,2,0 + 1i,1\n")
    assert_reads(path, np.array([[1 + 2j, 3 - 1j, 0], [2, 1j, 1]]))


@pytest.mark.parametrize(
    "text",
    [
        "re0,im0,re1,im1\nV,V,V,V\n1,-2,3,4\n",
        "im1,re1,im0,re0\n4,3,-2,1\n",
        "h1,h0\n3+4j,1-2j\n",
        "re0,im0,re1,im1,remarks\n1,-2,3,4,door open\n",
        "Room 3, Tuesday\nre,im\n1,-2\n3,4\n",
        "```csv\n1-2j,3+4j\n```\n",
    ],
)
def test_units_remarks_and_the_order_of_named_columns(tmp_path, text):
    (path := tmp_path / "h.csv").write_text(text)
    assert_reads(path, np.array([[1 - 2j, 3 + 4j]]))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1.5,(2.5),3\n", "not a number"),
        ("1+2j,3+4j,5+6k\n", "not a number"),
        ("re0,im0,re1,im1\n1,2,3,\n", "im1 holds no numbers"),
    ],
)
def test_what_would_be_misread_is_refused(tmp_path, text, message):
    (path := tmp_path / "h.csv").write_text(text)
    with pytest.raises(UnfoldError, match=message):
        MeasuredChannel.from_file(path, 8)


def test_ambiguous_files_ask_and_then_obey(tmp_path):
    np.savetxt(path := tmp_path / "h.csv", np.c_[TAPS[0].real, TAPS[0].imag], delimiter=",")
    with pytest.raises(UnfoldError, match=r"channel_format\.columns"):
        MeasuredChannel.from_file(path, 8)
    assert_reads(path, TAPS[:1], columns="interleaved")
    np.savez(path := tmp_path / "h.npz", a=TAPS.T, b=2 * TAPS)
    with pytest.raises(UnfoldError, match=r"several arrays \(a, b\)"):
        MeasuredChannel.from_file(path, 8)
    assert_reads(path, variable="a", transpose=True)


def test_mean_scaling_keeps_relative_strengths():
    energies = MeasuredChannel([[3.0, 0], [0, 1.0]], 4, "mean").responses.abs().square().sum(1)
    assert energies.tolist() == pytest.approx([1.8, 0.2])


def test_pickles_and_huge_headers_are_refused(tmp_path):
    np.save(path := tmp_path / "h.npy", np.array([{}], object))
    with pytest.raises(UnfoldError, match="no array of numbers"):
        MeasuredChannel.from_file(path, 8)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**9, 64)}
        )
    with pytest.raises(UnfoldError, match="limit"):
        MeasuredChannel.from_file(path, 8)
