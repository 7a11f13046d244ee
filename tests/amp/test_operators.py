import numpy as np
import pytest
import torch
from helpers import dft

from unfold.amp import FunctionOperator, MatrixOperator, PartialDFT, krylov, operator
from unfold.core.errors import SettingError


def functions(matrix):
    return FunctionOperator(lambda x: x @ matrix.T, lambda y: y @ matrix.conj(), matrix.shape, matrix.dtype)


def assert_acts_as(found, matrix, dtype=torch.complex128):
    matrix = matrix.to(dtype)
    y, x = (torch.randn(3, size, dtype=dtype) for size in matrix.shape)
    shift = torch.tensor([[1e-3], [1.0], [50.0]], dtype=torch.float64)
    gram = matrix.mH @ matrix + shift[..., None] * torch.eye(matrix.shape[1])
    torch.testing.assert_close(found.forward(x.numpy()), x @ matrix.T)
    torch.testing.assert_close(found.adjoint(y[0]), y[0] @ matrix.conj())
    torch.testing.assert_close(
        found.solve(y, shift), torch.linalg.solve(gram, (y @ matrix.conj())[..., None])[..., 0]
    )
    assert found.entry_power == pytest.approx(float(matrix.abs().square().mean()))
    values, weights = found.spectrum
    wanted = (1 / (torch.linalg.svdvals(matrix).square() + shift)).mean(1)
    torch.testing.assert_close((weights / (values + shift)).sum(1), wanted)


@pytest.mark.parametrize("shape", [(7, 12), (12, 7), (1, 3)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("make", [MatrixOperator, functions, lambda matrix: functions(matrix.numpy())])
def test_an_operator_acts_as_its_matrix(make, dtype, shape):
    matrix = torch.randn(shape, dtype=dtype)
    for values in {dtype, torch.complex128}:
        assert_acts_as(make(matrix), matrix, values)


@pytest.mark.parametrize("rows", [None, 5, [9, -1, 2, 4]])
@pytest.mark.parametrize("columns", [None, 3, [0, 7, 3, -2, 5, 1]])
@pytest.mark.parametrize("unitary", [False, True])
def test_a_partial_dft_acts_as_its_matrix(rows, columns, unitary):
    down, across = (each if isinstance(each, list) else slice(each) for each in (rows, columns))
    matrix = dft(12, 12)[down][:, across] / (12**0.5 if unitary else 1)
    assert_acts_as(PartialDFT(12, rows=rows, columns=columns, unitary=unitary), matrix)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_probes_find_the_spectrum_of_a_large_operator(scale):
    gains = scale * torch.logspace(0, -1.5, 3000)

    def forward(x):
        return torch.fft.ifft(gains * torch.fft.fft(x))

    found = FunctionOperator(forward, forward, (3000, 3000), torch.complex64)
    (values, weights), shift = found.spectrum, scale**2 * torch.logspace(-4, 0, 5).double()[:, None]
    wanted = (shift / (gains.double() ** 2 + shift)).mean(1)
    torch.testing.assert_close((weights * shift / (values + shift)).sum(1), wanted, rtol=0.03, atol=0)
    assert found.entry_power / float(gains.square().mean() / 3000) == pytest.approx(1, rel=0.04)


def test_a_large_dft_is_solved_by_conjugate_gradients(monkeypatch):
    choice = {"rows": torch.randperm(64)[:20], "columns": torch.randperm(64)[:40]}
    y, shift = torch.randn(2, 20, dtype=torch.complex128), torch.full((2, 1), 0.1, dtype=torch.float64)
    wanted = PartialDFT(64, **choice).solve(y, shift)
    monkeypatch.setattr(operator, "_EXACT_VALUES", 0)
    torch.testing.assert_close(PartialDFT(64, **choice).solve(y, shift), wanted)
    monkeypatch.setattr(krylov, "_CG_STEPS", 2)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        PartialDFT(64, **choice).solve(y, shift)


@pytest.mark.parametrize("dtype", [np.float64, np.complex128])
def test_gradients_pass_through_numpy_and_conjugate_gradients(dtype):
    found = functions(torch.randn(3, 5, dtype=torch.from_numpy(np.zeros(1, dtype)).dtype).numpy())
    y, shift = torch.randn(2, 3, dtype=torch.complex128), 0.5 + torch.rand(2, 1, dtype=torch.float64)
    assert torch.autograd.gradcheck(found.solve, (y.requires_grad_(), shift.requires_grad_()), fast_mode=True)


@pytest.mark.parametrize(
    ("adjoint", "words"),
    [
        (lambda y, a: y @ a, "dot test"),
        (lambda y, a: 1.001 * y @ a.conj(), "dot test"),
        (lambda y, a: y, "expected"),
        (lambda y, a: (y @ a.conj()).real, "expected"),
        (lambda y, a: a.mH @ y, "failed"),
        (lambda y, a: y @ a / 0, "finite"),
    ],
)
def test_a_wrong_adjoint_is_refused(adjoint, words):
    a = torch.randn(20, 30, dtype=torch.complex64)
    with pytest.raises(SettingError, match=f"^adjoint: .*{words}"):
        FunctionOperator(lambda x: x @ a.T, lambda y: adjoint(y, a), a.shape, a.dtype)


@pytest.mark.parametrize(
    ("key", "call"),
    [
        ("matrix", lambda: MatrixOperator(np.ones(3))),
        ("matrix", lambda: MatrixOperator(np.full((2, 2), np.nan))),
        ("matrix", lambda: MatrixOperator(np.zeros((2, 2)))),
        ("size", lambda: PartialDFT(0)),
        ("rows", lambda: PartialDFT(8, rows=[8])),
        ("rows", lambda: PartialDFT(8, rows=[7, -1])),
        ("columns", lambda: PartialDFT(8, columns=9)),
        ("columns", lambda: PartialDFT(8, columns=4.0)),
        ("x", lambda: PartialDFT(8, columns=4).forward(np.ones(8))),
        ("dtype", lambda: FunctionOperator(abs, abs, (2, 2), int)),
        ("shape", lambda: FunctionOperator(abs, abs, (2, 0), float)),
    ],
)
def test_a_bad_operator_is_refused(key, call):
    with pytest.raises(SettingError, match=f"^{key}: "):
        call()
