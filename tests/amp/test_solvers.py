import copy
import math
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from unfold.amp import (
    GAMP,
    VAMP,
    BernoulliGaussian,
    FunctionOperator,
    GaussianOutput,
    LearnedPrior,
    MatrixOperator,
    PartialDFT,
    QuantizedOutput,
)
from unfold.core.errors import SettingError
from unfold.priors import ChannelStatistics, EMPrior, GaussianMixturePrior

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both = pytest.mark.parametrize("kind", [GAMP, VAMP])
fields = pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
PRIOR = BernoulliGaussian(0.1, 1.0)


def gaussian(height, width, dtype=torch.float32, condition=None):
    matrix = torch.randn(height, width, dtype=dtype)
    if condition:
        left, values, right = torch.linalg.svd(matrix, full_matrices=False)
        matrix = left * torch.logspace(0, -math.log10(condition), len(values)) @ right
    return matrix * width**0.5 / matrix.norm()


def sparse(rows, size, dtype):
    """With exactly a tenth not zero, at exactly the prior's power, so that few rows make a good mean."""
    x = torch.randn(rows, size, dtype=dtype) * (torch.rand(rows, size).argsort(1) < size // 10)
    return x * (0.1 * size) ** 0.5 / x.norm(dim=1, keepdim=True)


def measure(matrix, rows, noise):
    x = sparse(rows, matrix.shape[1], matrix.dtype)
    return x, x @ matrix.T + noise**0.5 * torch.randn(rows, len(matrix), dtype=matrix.dtype)


def error_db(estimate, x):
    error = estimate - (x[:, None] if estimate.ndim == 3 else x)
    return 10 * error.detach().abs().double().square().mean((0, -1)).log10()


def genie(matrix, x, y, noise):
    wide, estimate = torch.promote_types(x.dtype, torch.float64), torch.zeros_like(x)
    for row, support in enumerate(x != 0):
        columns = matrix[:, support].to(wide)
        gram = columns.mH @ columns + noise * torch.eye(columns.shape[1])
        estimate[row, support] = torch.linalg.solve(gram, columns.mH @ y[row].to(wide)).to(x.dtype)
    return estimate


@both
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(30, 70), (70, 30)])
def test_a_gaussian_prior_gives_the_lmmse_estimate(kind, dtype, shape):
    matrix, y = gaussian(*shape, dtype), torch.randn(3, shape[0], dtype=dtype)
    noise = torch.tensor([0.3, 0.5, 2.0], dtype=torch.float64)
    covariance = torch.linalg.inv(matrix.mH @ matrix / noise[:, None, None] + torch.eye(shape[1]) / 2)
    wanted = (covariance @ (y @ matrix.conj() / noise[:, None])[..., None])[..., 0]
    solver = kind(matrix.numpy(), BernoulliGaussian(1.0, 2.0), layers=1 if kind is VAMP else 100)
    solution = solver(y.numpy(), noise.numpy())
    torch.testing.assert_close(solution.estimate, wanted, atol=1e-6, rtol=0)
    if kind is VAMP:
        torch.testing.assert_close(solution.variance.mean(1), covariance.diagonal(0, 1, 2).real.mean(1))


@both
@fields
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("noise", [1e-5, 1e-11])
@pytest.mark.parametrize("em", [False, True])
def test_the_genie_is_nearly_reached_at_any_scale(kind, dtype, scale, noise, em):
    matrix = gaussian(120, 200, dtype)
    x, y = measure(matrix, 6, noise)
    given = (
        (BernoulliGaussian(),) if em else (BernoulliGaussian(0.1, scale**2), GaussianOutput(noise * scale**2))
    )
    solution = kind(matrix, *given, layers=50, damping=0.8)(y * scale)
    assert solution.estimate.dtype == dtype
    assert error_db(solution.estimate / scale, x) < error_db(genie(matrix, x, y, noise), x) + 1.5
    assert solution.noise_variance.mean() / (noise * scale**2) == pytest.approx(1, rel=0.25)
    assert (solution.belief.mean(0) / torch.tensor([0.1, scale**2])).tolist() == pytest.approx(
        [1, 1], rel=0.1
    )


@both
def test_no_noise_and_no_signal(kind):
    matrix = gaussian(120, 200)
    x, y = measure(matrix, 4, 0)
    assert error_db(kind(matrix, PRIOR, GaussianOutput(0), layers=50, damping=0.8)(y).estimate, x) < -110
    for given in ((PRIOR, GaussianOutput(0)), (BernoulliGaussian(),)):
        assert not kind(matrix, *given)(0 * y).estimate.any()


@pytest.fixture(
    scope="module", params=[(torch.float32, 1200), (torch.complex64, 600)], ids=["real", "complex"]
)
def large(request):
    torch.manual_seed(1)
    dtype, size = request.param
    matrix = gaussian(2 * size // 3, size, dtype)
    return MatrixOperator(matrix), *measure(matrix, 32, 1e-3)


@both
@pytest.mark.parametrize("bits", [None, 1, 3])
def test_the_layers_follow_their_state_evolution(kind, bits, large):
    operator, x, y = large
    output = QuantizedOutput.uniform(bits, 0.2, 1e-3) if bits else GaussianOutput(1e-3)
    solver = kind(operator, PRIOR, output, layers=10)
    found = error_db(solver(output.quantize(y) if bits else y).estimates, x)
    assert (found - 10 * solver.state_evolution().log10()).abs().max() < 0.5


def test_vamp_follows_its_state_evolution_on_a_partial_dft():
    operator, x = PartialDFT(8192, rows=torch.randperm(8192)[:3000]), sparse(4, 8192, torch.complex64)
    solver = VAMP(operator, PRIOR, GaussianOutput(0.1), layers=10)
    found = error_db(solver(operator.forward(x) + 0.1**0.5 * torch.randn_like(x[:, :3000])).estimates, x)
    assert (found - 10 * solver.state_evolution().log10()).abs().max() < 0.5
    with pytest.warns(RuntimeWarning, match="independent"):
        GAMP(operator, PRIOR, GaussianOutput(0.1), layers=1).state_evolution()


@both
def test_em_finds_the_noise_before_a_converter(kind):
    matrix = gaussian(400, 200)
    y = measure(matrix, 8, 2e-3)[1]
    output = QuantizedOutput.uniform(4, 0.08, 0.02, em=True)
    solution = kind(matrix, BernoulliGaussian(0.3, 4.0, em=True), output, layers=25)(output.quantize(y))
    assert solution.noise_variance.mean() == pytest.approx(2e-3, rel=0.12)
    assert solution.belief.mean(0).tolist() == pytest.approx([0.1, 1], rel=0.15)


def test_vamp_converges_at_a_condition_number_of_100():
    matrix = gaussian(250, 500, condition=100)
    x, y = measure(matrix, 16, 2e-5)
    estimates = VAMP(matrix, PRIOR, GaussianOutput(2e-5), damping=0.9)(y).estimates
    assert error_db(estimates[:, -1], x) < error_db(genie(matrix, x, y, 2e-5), x) + 1.5
    assert error_db(estimates[:, -1], estimates[:, -2]) < error_db(estimates[:, -1], x) - 15


@pytest.mark.parametrize("trouble", ["condition", "mean"])
@pytest.mark.parametrize("bits", [None, 1, 3])
@pytest.mark.parametrize("em", [False, True])
@pytest.mark.parametrize("layers", [10, 60])
def test_gamp_says_when_it_diverges(trouble, bits, em, layers):
    matrix = gaussian(60, 120, condition=100) if trouble == "condition" else gaussian(60, 120) + 0.06
    y = measure(matrix, 4, 1e-4)[1]
    output = QuantizedOutput.uniform(bits, 0.3, 1e-4, em=em) if bits else GaussianOutput(1e-4, em=em)
    with pytest.warns(RuntimeWarning, match="GAMP diverged on 4 of 4 rows.*VAMP"):
        assert GAMP(matrix, PRIOR, output, layers=layers)(output.quantize(y) if bits else y).diverged.all()


@pytest.mark.parametrize("output", [GaussianOutput(), GaussianOutput(1e-4)])
def test_gamp_warns_where_damping_or_em_could_hide_a_divergence(output):
    matrix = gaussian(100, 200, condition=30)
    with pytest.warns(RuntimeWarning, match="damping or EM can hide"):
        GAMP(matrix, PRIOR, output, damping=0.1)(measure(matrix, 2, 1e-4)[1])


@both
@fields
def test_functions_single_vectors_and_own_loops_give_the_same(kind, dtype):
    matrix = gaussian(40, 60, dtype)
    y, a = measure(matrix, 3, 1e-3)[1], matrix.numpy()
    solver = kind(matrix, BernoulliGaussian(), layers=5)
    own = FunctionOperator(lambda x: x @ a.T, lambda y: y @ a.conj(), a.shape, a.dtype)
    wanted, state = solver(y), solver.start(y)
    for layer in copy.deepcopy(solver).layers:
        state = layer(state, solver.operator, solver.prior, solver.output)
    torch.testing.assert_close(state.estimate, wanted.estimate)
    for found, rows in ((kind(own, BernoulliGaussian(), layers=5)(y), slice(3)), (solver(y[1]), 1)):
        torch.testing.assert_close(found.estimates, wanted.estimates[rows], atol=1e-4, rtol=0)


@both
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("name", ["2GM-iid", "2GM-ind", "2GM-nnd", "em"])
def test_the_priors_on_taps_serve(kind, dtype, name):
    statistics = ChannelStatistics.bernoulli_gaussian(0.1, torch.full((100,), 0.1))
    prior, matrix = EMPrior(100) if name == "em" else statistics.prior(name), gaussian(60, 100, dtype)
    x, y = measure(matrix, 4, 1e-4)
    solver = kind(matrix, prior, GaussianOutput(1e-5), damping=0.9)
    assert error_db(solver(y * 0.1**0.5).estimate / 0.1**0.5, x) < error_db(genie(matrix, x, y, 1e-4), x) + 2


def test_fifteen_trained_layers_are_near_the_genie():
    matrix = gaussian(250, 500)
    solver = GAMP(matrix, PRIOR, GaussianOutput(2e-5), layers=15, damping=0.4)
    x, y = measure(matrix, 64, 2e-5)
    before = error_db(solver(y).estimate, x)
    optimizer = torch.optim.Adam(solver.layers.requires_grad_().parameters(), lr=0.02)
    for _ in range(25):
        signals, measurements = measure(matrix, 16, 2e-5)
        optimizer.zero_grad()
        (solver(measurements).estimates - signals[:, None]).square().mean((0, 2)).log().mean().backward()
        optimizer.step()
    assert error_db(solver(y).estimate, x) < min(before - 0.3, error_db(genie(matrix, x, y, 2e-5), x) + 1.5)


class Shrinkage(nn.Module):
    def __init__(self):
        super().__init__()
        self.threshold = nn.Parameter(torch.tensor(2.0))

    def forward(self, r, variance):
        return r * (r.abs() / variance.sqrt() - self.threshold).mul(3).sigmoid()


@both
@fields
@pytest.mark.parametrize("case", ["em", "bits", "learned"])
def test_gradients_are_finite_and_reach_the_prior(kind, dtype, case):
    matrix = gaussian(60, 80, dtype)
    x, y = measure(matrix, 4, 1e-3)
    prior = (
        LearnedPrior(Shrinkage(), 0.1) if case == "learned" else BernoulliGaussian(0.1, 1.0, em=case == "em")
    )
    output = (
        QuantizedOutput.uniform(2, 0.3, 1e-3) if case == "bits" else GaussianOutput(1e-3, em=case == "em")
    )
    solver, y = kind(matrix, prior, output, layers=4), output.quantize(y) if case == "bits" else y
    with warnings.catch_warnings(action="ignore"):
        with torch.inference_mode():
            solver(y)
        (solver.requires_grad_()(y).estimate - x).abs().square().sum().backward()
    assert all(each.grad is None or each.grad.isfinite() for each in solver.parameters())
    assert all(each.grad != 0 for each in (*prior.parameters(), *solver.layers[2].parameters()))


EYE, NOISE, SIGNS = np.eye(3), GaussianOutput(0.1), QuantizedOutput([0], 0.1)


@both
@pytest.mark.parametrize(
    ("key", "call"),
    [
        ("operator", lambda kind: kind(abs, PRIOR)),
        ("prior", lambda kind: kind(EYE, 0.1)),
        ("prior", lambda kind: kind(EYE, GaussianMixturePrior(torch.ones(1, 4), torch.ones(1, 4)))),
        ("prior", lambda kind: kind(EYE, EMPrior(3))(np.ones(3))),
        ("prior", lambda kind: kind(EYE, BernoulliGaussian(), SIGNS)(np.ones(3))),
        ("output", lambda kind: kind(EYE, PRIOR, 0.1)),
        ("layers", lambda kind: kind(EYE, PRIOR, layers=0)),
        ("damping", lambda kind: kind(EYE, PRIOR, damping=0)),
        ("activity", lambda kind: BernoulliGaussian(1.5)),
        ("thresholds", lambda kind: QuantizedOutput([1, 0])),
        ("bits", lambda kind: QuantizedOutput.uniform(0, 1.0)),
        ("measurements", lambda kind: kind(EYE, PRIOR)(np.ones((3, 2)))),
        ("measurements", lambda kind: kind(EYE, PRIOR)(np.full(3, np.nan))),
        ("measurements", lambda kind: kind(PartialDFT(3), PRIOR)(np.ones(3))),
        ("measurements", lambda kind: kind(EYE, PRIOR, SIGNS)([0, 1, 1])),
        ("measurements", lambda kind: kind(EYE, PRIOR, SIGNS)([0.2, 1.3, -1])),
        ("noise_variance", lambda kind: kind(EYE, PRIOR)(np.ones(3), -1.0)),
        ("noise_variance", lambda kind: kind(EYE, PRIOR)(np.ones(3), [1.0, 2.0])),
        ("denoiser", lambda kind: kind(EYE, LearnedPrior(lambda r, _: r[0], 1.0))(np.ones(3))),
        ("noise_variance", lambda kind: kind(EYE, PRIOR).state_evolution()),
        ("prior", lambda kind: kind(EYE, BernoulliGaussian(), NOISE).state_evolution()),
        ("prior", lambda kind: kind(EYE, LearnedPrior(Shrinkage(), 1.0), NOISE).state_evolution()),
        ("damping", lambda kind: kind(EYE, PRIOR, NOISE, damping=0.9).state_evolution()),
    ],
)
def test_bad_input_is_refused(kind, key, call):
    with pytest.raises(SettingError, match=f"^{key}: "):
        call(kind)
