"""The figures of docs/evidence/amp.md: python scripts/amp_figures.py [evolution] [training] [conditioning].

Every problem is real, with Bernoulli-Gaussian unknowns of activity 0.1, half as many measurements, and an SNR of
40 dB. The NMSE is the total squared error over the total energy, with any rows that diverged. Training, the choice
of a damping and the figures each have their own draws of x and the noise, on the one matrix.
"""

import math
import sys
import time
import warnings

import torch
from torch import Tensor

from unfold.amp import GAMP, VAMP, BernoulliGaussian, GaussianOutput, MatrixOperator
from unfold.core.draws import stream

ACTIVITY, SNR_DB = 0.1, 40
NOISE = 2 * ACTIVITY * 10 ** (-SNR_DB / 10)  # columns have unit mean energy, so E|Ax|² is twice E|x|²
DAMPINGS = [round(1 - 0.05 * step, 2) for step in range(11)]


class Problem:
    def __init__(self, size: int, condition: float | None = None) -> None:
        """A Gaussian matrix; with a `condition` number, its singular values become a geometric series."""
        matrix = torch.randn(size // 2, size, generator=stream("matrix", size, condition))
        if condition:
            left, _, right = torch.linalg.svd(matrix, full_matrices=False)
            matrix = left * torch.logspace(0, -math.log10(condition), size // 2) @ right
        self.matrix = matrix * (size / matrix.double().square().sum()).sqrt()
        self.operator = MatrixOperator(self.matrix)

    def draw(self, rows: int, *key: object) -> tuple[Tensor, Tensor]:
        generator, (height, width) = stream(*key), self.matrix.shape
        active = torch.rand(rows, width, generator=generator) < ACTIVITY
        x = torch.randn(rows, width, generator=generator) * active
        return x, x @ self.matrix.T + NOISE**0.5 * torch.randn(rows, height, generator=generator)

    def solver(self, kind: type[GAMP | VAMP], layers: int, damping: float = 1.0) -> GAMP | VAMP:
        prior, output = BernoulliGaussian(ACTIVITY, 1.0), GaussianOutput(NOISE)
        return kind(self.operator, prior, output, layers=layers, damping=damping)

    def genie(self, x: Tensor, y: Tensor) -> Tensor:
        """The posterior mean given the support."""
        estimate = torch.zeros_like(x)
        for row, support in enumerate(x != 0):
            columns = self.matrix[:, support].double()
            gram = columns.T @ columns + NOISE * torch.eye(columns.shape[1])
            estimate[row, support] = torch.linalg.solve(gram, columns.T @ y[row].double()).float()
        return estimate

    def best_damping(self, kind: type[GAMP | VAMP], layers: int) -> float:
        x, y = self.draw(2000, "validation")
        errors = [nmse_db(self.solver(kind, layers, each)(y).estimate, x) for each in DAMPINGS]
        return DAMPINGS[int(torch.tensor(errors).nan_to_num(math.inf).argmin())]


def nmse_db(estimate: Tensor, x: Tensor) -> float:
    return float(10 * ((estimate - x).double().square().sum() / x.square().sum()).log10())


def report(name: str, solver: GAMP | VAMP, x: Tensor, y: Tensor) -> None:
    with torch.no_grad():
        solution = solver(y)
    median = (10 * ((solution.estimate - x).square().sum(1) / x.square().sum(1)).log10()).median()
    print(
        f"  {name}: {nmse_db(solution.estimate, x):.2f} dB, median row {median:.2f} dB, "
        f"{int(solution.diverged.sum())} of {len(x)} rows flagged"
    )


def evolution() -> None:
    print("4000 x 8000, 256 rows, 20 layers")
    problem = Problem(8000)
    x, y = problem.draw(256, "test")
    for kind in (GAMP, VAMP):
        solver = problem.solver(kind, 20)
        measured = 10 * (solver(y).estimates - x[:, None]).square().mean((0, 2)).div(ACTIVITY).log10()
        predicted = 10 * (solver.state_evolution() / ACTIVITY).log10()
        print(
            f"  {kind.__name__}: {measured[-1]:.2f} dB, state evolution {predicted[-1]:.2f} dB, "
            f"largest gap in any layer {(measured - predicted).abs().max():.2f} dB"
        )


def train(solver: GAMP | VAMP, problem: Problem, steps: int = 300) -> None:
    optimizer = torch.optim.Adam(solver.layers.requires_grad_().parameters(), lr=0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for step in range(steps):
        x, y = problem.draw(64, "training", step)
        loss = (solver(y).estimates - x[:, None]).square().mean((0, 2)).log()[4:].mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(solver.parameters(), 1.0)
        optimizer.step()
        schedule.step()


def training() -> None:
    problem = Problem(500)
    x, y = problem.draw(2000, "test")
    print(f"250 x 500, 2000 rows, 15 layers; the support genie has {nmse_db(problem.genie(x, y), x):.2f} dB")
    for kind in (GAMP, VAMP):
        name, damping = kind.__name__, problem.best_damping(kind, 15)
        report(f"{name}, undamped", problem.solver(kind, 15), x, y)
        report(f"{name}, best damping ({damping})", solver := problem.solver(kind, 15, damping), x, y)
        began = time.process_time()
        train(solver, problem)
        report(f"{name}, trained for {time.process_time() - began:.0f} s", solver, x, y)


def conditioning() -> None:
    problem = Problem(500, condition=100)
    x, y = problem.draw(2000, "test")
    print(f"Condition number 100, 30 layers; the support genie has {nmse_db(problem.genie(x, y), x):.2f} dB")
    print(
        f"  VAMP's state evolution: {10 * (problem.solver(VAMP, 30).state_evolution()[-1] / ACTIVITY).log10():.2f} dB"
    )
    for kind in (GAMP, VAMP):
        report(f"{kind.__name__}, undamped", problem.solver(kind, 30), x, y)
    damping = problem.best_damping(VAMP, 30)
    report(f"VAMP, best damping ({damping})", problem.solver(VAMP, 30, damping), x, y)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*diverged")  # such rows are counted instead
    parts = {part.__name__: part for part in (evolution, training, conditioning)}
    if not set(sys.argv[1:]) <= parts.keys():
        sys.exit(f"choose from {', '.join(parts)}")
    for name in sys.argv[1:] or parts:
        parts[name]()
