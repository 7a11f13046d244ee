import numpy as np
import pytest
import torch
from helpers import all_words
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse

from unfold import LDPCCode, UnfoldError, use_backend

PUBLISHED = {
    "MACKAY_504_1008.alist": (1008, 504),
    "MACKAY_4000_8000.alist": (8000, 4000),
    "WIMAX_288_576.alist": (576, 288),
    "WIFI_540_648.alist": (648, 540),
    "CCSDS_64_128.alist": (128, 64),
    "10GBPS-ETHERNET_1723_2048.alist": (2048, 1723),
    "DVB-S2_64800x6480.alist": (64800, 58320),
    "AR4JA_4096_8192.qc": (10240, 4096),
    "96.3.963.txt": (96, 50),
    "960.720.a.txt": (960, 720),
    "BCH_N63_K45.txt": (63, 45),
}
matrices = arrays(np.int8, st.tuples(st.integers(1, 6), st.integers(7, 10)), elements=st.integers(0, 1))
HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])


def assert_encodes(code):
    bits = torch.randint(2, (3, code.k))
    words = code.encode(bits)
    assert not (code.matrix @ words.numpy().T % 2).any()
    assert torch.equal(code.information_part(words), bits)
    with use_backend("torch"):
        assert torch.equal(code.encode(bits), words)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_matrices(data, name):
    code = LDPCCode.from_file(data / "codes" / name)
    assert (code.n, code.k) == PUBLISHED[name]
    assert len(code.transmitted) == (8192 if name.endswith(".qc") else code.n)
    assert_encodes(code)


@given(matrices)
def test_encoder_reaches_exactly_the_null_space(matrix):
    assume(matrix.any())
    code, words = LDPCCode(matrix), all_words(matrix.shape[1]).numpy()
    null_space = {tuple(word) for word in words if not (matrix @ word % 2).any()}
    assert {tuple(word) for word in code.encode(all_words(code.k)).numpy()} == null_space


@pytest.mark.parametrize(("n", "k"), [(200, 100), (1540, 512), (1000, 100), (3000, 2700), (9600, 6144)])
def test_construction_has_mean_weight_three_and_no_four_cycles(n, k):
    code = LDPCCode.irregular(n, k)
    assert (code.n, code.k, code.matrix.nnz) == (n, k, 3 * n)
    assert sparse.triu(code.matrix @ code.matrix.T, 1).max() == 1
    assert_encodes(code)


@given(st.integers(2, 60), st.data())
def test_construction_works_at_any_size(n, data):
    code = LDPCCode.irregular(n, k := data.draw(st.integers(1, n - 1)))
    assert (code.n, code.k) == (n, k)
    assert_encodes(code)


def test_regular_construction():
    code = LDPCCode.regular(1008, 504)
    assert code.k == 504 and set(code.matrix.sum(0)) == {3} and set(code.matrix.sum(1)) == {6}
    assert sparse.triu(code.matrix @ code.matrix.T, 1).max() == 1
    assert (code.matrix != LDPCCode.regular(1008, 504).matrix).nnz == 0
    assert (code.matrix != LDPCCode.regular(1008, 504, seed=1).matrix).nnz > 0


@given(matrix=matrices)
def test_files_round_trip(tmp_path_factory, matrix):
    assume(matrix.any())
    folder = tmp_path_factory.mktemp("codes")
    LDPCCode(matrix).to_alist(folder / "h.alist")
    np.savetxt(folder / "floats.txt", matrix)
    np.savetxt(folder / "h.csv", matrix, "%d", ",")
    np.savetxt(folder / "packed.txt", matrix, "%d", "")
    np.save(folder / "h.npy", matrix)
    sparse.save_npz(folder / "h.npz", sparse.csc_array(matrix))
    for path in folder.iterdir():
        assert (LDPCCode.from_file(path).matrix.toarray() == matrix).all(), path.name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_matrix_as_a_spreadsheet_saves_it(tmp_path, encoding):
    rows = [";".join(f"{value},00" for value in row) for row in HAMMING]
    text = "\r\n".join(["Matrice de contrôle", "# comment", "a;b;c;d;e;f;g", "", *rows, ";;;;;;"])
    (path := tmp_path / "h.csv").write_bytes(text.encode(encoding))
    assert (LDPCCode.from_file(path).matrix.toarray() == HAMMING).all()


def test_quasi_cyclic_shifts_and_puncturing(tmp_path):
    (path := tmp_path / "h.qc").write_text("3 1 3\n\n1 -1 0\n\n1 1 0\n")
    code = LDPCCode.from_file(path)
    assert [row.nonzero()[0].tolist() for row in code.matrix.toarray()] == [[1, 6], [2, 7], [0, 8]]
    assert code.transmitted.tolist() == [0, 1, 2, 3, 4, 5]


def test_every_truncation_of_an_alist_is_refused(tmp_path):
    LDPCCode(HAMMING).to_alist(path := tmp_path / "h.alist")
    text = path.read_text().rstrip()
    for length in range(len(text)):
        path.write_text(text[:length])
        with pytest.raises(UnfoldError, match=r"h\.alist: "):
            LDPCCode.from_file(path)


@given(text=st.text("0123 \n-,;.e#x", max_size=60), suffix=st.sampled_from([".alist", ".qc", ".txt"]))
def test_junk_is_read_or_refused_for_a_reason(tmp_path_factory, text, suffix):
    (path := tmp_path_factory.mktemp("junk") / f"h{suffix}").write_text(text)
    try:
        assert_encodes(LDPCCode.from_file(path))
    except UnfoldError as error:
        assert "cannot be read as" not in str(error)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("h.alist", "16 8 64\n2 4\n", r"GF\(64\)"),
        ("h.txt", "1 0 2 1\n0 1 1 1\n", "holds 2; only binary"),
        ("h.txt", "1 0 0.5 1\n0 1 1 1\n", "not a whole number"),
        ("h.txt", "1 0 1 1\n0 1 1\n", "line 2 has 3 entries"),
        ("h.alist", "99999999999 5\n3 6\n", "limit"),
        ("h.qc", "2 1 999999999\n0 0\n", "limit"),
    ],
)
def test_bad_matrices_name_the_cause(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(UnfoldError, match=cause):
        LDPCCode.from_file(tmp_path / name)
