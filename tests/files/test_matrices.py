"""Parity-check matrices as other tools and people save them."""

import json
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from unfold import LDPCCode, UnfoldError
from unfold.coding.matrix_files import read_matrix
from unfold.files.access import reading

ROWS = [[1, 1, 0, 1, 0, 0], [0, 1, 1, 0, 1, 0], [1, 0, 1, 0, 0, 1]]
matrices = arrays(bool, st.tuples(st.integers(2, 5), st.integers(6, 50))).filter(np.any).map(np.int64)


def pchk(matrix):
    words = [0x5080, *matrix.shape]
    for number, row in enumerate(matrix, 1):
        words += [-number, *(np.flatnonzero(row) + 1)] if row.any() else []
    return np.array([*words, 0], "<i4").tobytes()


def lines(matrix, inside=" ", between="\n"):
    return between.join(inside.join(map(str, row)) for row in matrix)


def triplets(matrix, tail):
    return "".join(f"{row + 1} {column + 1}{tail}\n" for column, row in np.argwhere(matrix.T))


def octave(kind, matrix):
    return f"# name: H\n# type: {kind}\n# nnz: {matrix.sum()}\n# rows: {len(matrix)}\n# columns: {matrix.shape[1]}\n"


def market(kind, matrix):
    return (
        f"%%MatrixMarket matrix coordinate {kind} general\n{len(matrix)} {matrix.shape[1]} {matrix.sum()}\n"
    )


FORMS = [
    ("a.txt", lambda h: f"H = [{lines(h, ', ', '; ')}];"),
    ("a.m", lambda h: f"% a code\nH = [ ...\n{lines(h, ',', ';' + chr(10))}\n];\n"),
    ("a.txt", lambda h: lines(h, " ", "; ")),
    ("a.txt", lambda h: f"H = np.array({h.tolist()})"),
    ("a.txt", repr),
    ("a.txt", lambda h: str(h.astype(float))),
    ("a.mtx", lambda h: market("pattern", h) + triplets(h, "")),
    ("a.mtx", lambda h: market("integer", h) + triplets(h, " 1")),
    (
        "a.mtx",
        lambda h: f"%%MatrixMarket matrix array real general\n{len(h)} {h.shape[1]}\n{lines(h.T, chr(10))}",
    ),
    ("a.mat", lambda h: "# name: n\n# type: scalar\n6\n\n" + octave("bool matrix", h) + lines(h)),
    ("a.txt", lambda h: octave("sparse matrix", h) + triplets(h, " 1")),
    ("a.mat", lambda h: lines(np.char.mod("%.7e", h))),
    ("a.pchk", pchk),
]


def save(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@given(matrices)
def test_every_form_gives_its_matrix(tmp_path_factory, matrix):
    folder = tmp_path_factory.mktemp("forms")
    for name, form in FORMS:
        assert np.array_equal(read_matrix(save(folder, name, form(matrix)))[0].toarray(), matrix), form(
            matrix
        )


@given(matrices, st.sampled_from(FORMS[6:8] + FORMS[9:11] + FORMS[12:]), st.floats(0.01, 0.99))
def test_a_cut_file_that_states_its_size_is_refused_or_whole(tmp_path_factory, matrix, form, share):
    content = form[1](matrix)
    path = save(tmp_path_factory.mktemp("cut"), form[0], content[: int(share * len(content))])
    try:
        with reading(path, "a matrix"):
            found = read_matrix(path)[0].toarray()
    except UnfoldError:
        return
    assert found.shape == matrix.shape and (found != matrix).sum() <= 2  # a last index may lose a digit


@pytest.mark.parametrize(
    "name", ["one_line_matlab.txt", "h.mtx", "octave_text.mat", "sparse_v73.mat", "neal.pchk"]
)
def test_ordinary_files_of_one_small_matrix(data, name):
    assert LDPCCode.from_file(data / "ordinary_files" / name).matrix.toarray().tolist() == ROWS


@pytest.mark.parametrize(
    ("name", "options", "size"),
    [
        ("rows_first.alist", {}, (48, 27)),
        ("rows_first.alist", {"transpose": False}, (24, 3)),
        ("sparse_10000x20000.mat", {}, (20000, 10000)),
        ("dashes.qc", {}, (648, 540)),
        ("base_matrix_z27.txt", {"lifting": 27}, (648, 540)),
        ("address_table.csv", {"length": 1800}, (1800, 1440)),
        ("address_table.csv", {"length": 40}, (40, 20)),
    ],
)
def test_ordinary_files_of_larger_codes(data, caplog, name, options, size):
    code = LDPCCode.from_file(data / "ordinary_files" / name, **options)
    assert (code.n, code.k) == size
    assert bool(caplog.text) == (size in ((48, 27), (40, 20)))


@pytest.mark.parametrize(
    ("content", "key", "value"),
    [("3 -1 0 1\n2 4 - 0\n", "lifting", 5), ("0,7,11,18\n1,5,13\n", "length", 1080)],
)
def test_the_key_that_a_refusal_names_loads_the_code(command, refused, tmp_path, content, key, value):
    words = "evaluate", "link=awgn", f"link.code_file={save(tmp_path, 'a.txt', content)}", "stop.max_frames=1"
    assert f"link.code_format.{key}" in refused(*words)
    assert command(*words, f"link.code_format.{key}={value}")[0] == 0


def test_an_address_table_encodes_as_dvb_describes(tmp_path):
    table, n, k = [[0, 7, 611, 18], [1, 500, 13]], 1440, 720
    code = LDPCCode.from_file(save(tmp_path, "a.txt", lines(table)), length=n)
    bits, parity = np.random.default_rng(0).integers(2, size=k), np.zeros(n - k, int)
    for index, bit in enumerate(bits):
        for address in table[index // 360]:
            parity[(address + index % 360 * 2) % (n - k)] ^= bit
    assert code.encode(bits).tolist() == [*bits, *np.cumsum(parity) % 2]


def test_a_matrix_with_many_redundant_checks_stays_upright(tmp_path):
    checks = np.array(np.meshgrid(*[[0, 1]] * 3)).reshape(3, -1).T[1:] @ ROWS % 2
    LDPCCode(checks).to_alist(tmp_path / "a.alist")
    assert np.array_equal(LDPCCode.from_file(tmp_path / "a.alist").matrix.toarray(), checks)


def test_a_sparse_logical_matrix_is_not_sized_as_dense(tmp_path):
    scipy.io.savemat(
        tmp_path / "a.mat", {"H": sparse.eye(20000, 40000, dtype=bool).tocsc()}, do_compression=True
    )
    assert read_matrix(tmp_path / "a.mat")[0].shape == (20000, 40000)


CAPPED = """
import resource, sys, unfold
from unfold.recordings import open_recording
read = unfold.LDPCCode.from_file
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
for name in sys.argv[1:]:
    try:
        open_recording(name) if "sigmf" in name else read(name, length=1 << 20 if "dvb" in name else None)
    except unfold.UnfoldError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="caps the memory as Linux does")
def test_a_header_that_claims_too_much_is_refused_before_it_takes_memory(tmp_path):
    huge, meta = 2_000_000_000, {"global": {"core:datatype": "ci8", "core:num_channels": 10**9}}
    files = {
        "a.mtx": f"%%MatrixMarket matrix coordinate pattern general\n900 1000 {huge}\n1 1\n",
        "b.mtx": "%%MatrixMarket matrix array real general\n900000 1000000\n1\n",
        "a.pchk": struct.pack("<6i", 0x5080, huge, huge, -1, 1, 0),
        "a.mat": f"# name: H\n# type: sparse matrix\n# nnz: 1\n# rows: {huge}\n# columns: {huge}\n1 1 1\n",
        "a.qc": f"4 1 {huge}\n0 - 1 2\n",
        "dvb.txt": lines([range(7, 66), *[range(7, 65)] * 1400]),
        "a.sigmf-meta": json.dumps(meta),
    }
    for name, content in files.items():
        save(tmp_path, name, content)
    with h5py.File(tmp_path / "b.mat", "w") as file:
        file.create_group("H").attrs["MATLAB_sparse"] = 5
        for name, size in (("data", huge), ("ir", huge), ("jc", 9)):
            file["H"].create_dataset(name, (size,), "u8", chunks=True)
    output = subprocess.check_output([sys.executable, "-c", CAPPED, *files, "b.mat"], cwd=tmp_path, text=True)
    assert ["the limit" in line for line in output.splitlines()] == [True] * 8, output
