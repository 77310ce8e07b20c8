"""Minimisers. They see only "loss and gradient at these factors", and know nothing of choices."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mmnl_cli.arrays import Flags, Reals

Objective = Callable[[Reals], tuple[float, Reals]]
Preconditioner = Callable[[Reals, Reals], Reals]  # (point, vector) -> about the inverse Hessian × vector
Observer = Callable[[Reals, float], None]  # (point, objective), after each iteration

MEMORY = 5  # pairs of steps and gradient changes that L-BFGS keeps
_WINDOW = 3  # iterations over which its progress is averaged
_NOISE = 1e-6  # relative changes of a float32 loss below this may be rounding
_STALL = 15  # iterations without any fall of the objective, after which the slopes are rounding too
_BACKTRACKS = 25
PAPER_BETA = 0.8


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and why."""

    point: Reals
    history: list[float]  # the objective at the start and after each iteration
    converged: bool
    reason: str


def settled(point: Reals, history: list[float]) -> Solution:
    """The solution of a solver that met its tolerance."""
    return Solution(point, history, True, "the objective stopped improving")


def out_of_iterations(point: Reals, history: list[float]) -> Solution:
    """The solution of a solver that was cut short."""
    return Solution(point, history, False, "it reached the iteration limit")


def diagonal(steps: Reals) -> Preconditioner:
    """The preconditioner that multiplies each entry by its own step."""
    return lambda _, vector: steps * vector


def _dot(a: Reals, b: Reals) -> float:
    return float(np.vdot(a, b))


def lbfgs(
    objective: Objective,
    point: Reals,
    precondition: Preconditioner,
    *,
    tol: float,
    max_iter: int,
    observe: Observer | None = None,
) -> Solution:
    """Preconditioned L-BFGS (Nocedal and Wright, algorithm 7.4) with a backtracking line search.

    It stops when the last few iterations each gained less than `tol` of the objective, on average. An entry
    that the preconditioner zeroes never moves. SciPy's version takes neither a preconditioner nor float32.
    """
    value, gradient = objective(point)
    history, gains = [value], deque[float](maxlen=_WINDOW)
    pairs = deque[tuple[Reals, Reals, float]](maxlen=MEMORY)
    for _ in range(max_iter):
        step = _direction(point, gradient, pairs, precondition)
        slope, floor = _dot(gradient, step), tol * abs(value) + 1e-300
        if abs(slope) <= floor / 100:
            return settled(point, history)
        for _ in range(_BACKTRACKS):
            trial = point + step
            new_value, new_gradient = objective(trial)
            gain = value - new_value
            if abs(gain) < _NOISE * abs(value):  # slopes still tell what rounded losses cannot
                gain = -(slope + _dot(new_gradient, step)) / 2
            if gain >= -1e-4 * slope > 0:
                break
            shrink = float(np.clip(slope / (2 * (gain + slope)), 0.1, 0.5)) if gain < 0 else 0.5
            step *= shrink
            slope *= shrink
        else:
            if not pairs:  # not even the plain gradient leads down: only rounding is left
                return Solution(point, history, bool(np.isfinite(value)), "no step lowers the objective")
            pairs.clear()
            continue
        change = new_gradient - gradient
        if (curvature := _dot(step, change)) > 0:
            pairs.append((step, change, curvature))
        point, value, gradient = trial, new_value, new_gradient
        history.append(value)
        gains.append(gain)
        if observe:
            observe(point, value)
        stalled = len(history) > _STALL and value >= history[-_STALL - 1]
        if stalled or (len(gains) == _WINDOW and sum(gains) <= _WINDOW * floor):
            return settled(point, history)
    return out_of_iterations(point, history)


def _direction(
    point: Reals, gradient: Reals, pairs: deque[tuple[Reals, Reals, float]], precondition: Preconditioner
) -> Reals:
    vector, weights = -gradient, []
    for step, change, curvature in reversed(pairs):
        weights.append(_dot(step, vector) / curvature)
        vector -= weights[-1] * change
    vector = precondition(point, vector)
    if pairs:
        _, change, curvature = pairs[-1]
        vector *= curvature / max(_dot(change, precondition(point, change)), curvature * 1e-6)
    for (step, change, curvature), weight in zip(pairs, reversed(weights), strict=True):
        vector += (weight - _dot(change, vector) / curvature) * step
    return vector


def factored_gradient_descent(
    objective: Objective, point: Reals, *, tol: float, max_iter: int, observe: Observer | None = None
) -> Solution:
    """Algorithm 1 of Kallus and Udell: each step starts at 1 and shrinks by β until the objective falls.

    It stops when an iteration gains less than `tol` (their τ) of the objective.
    """
    value, gradient = objective(point)
    history = [value]
    for _ in range(max_iter):
        size = 1.0
        while not (trial := objective(point - size * gradient))[0] <= value:
            size *= PAPER_BETA
        point, (value, gradient) = point - size * gradient, trial
        history.append(value)
        if observe:
            observe(point, value)
        if history[-2] - value <= tol * value:
            return settled(point, history)
    return out_of_iterations(point, history)


def newton(
    objective: Objective,
    point: Reals,
    inverse_diagonal: Callable[[Reals], Reals],
    *,
    tol: float,
    max_iter: int,
    observe: Observer | None = None,
) -> Solution:
    """Damped Newton steps. It stops when a full one promises less than `tol` of the objective."""
    value, gradient = objective(point)
    history = [value]
    for _ in range(max_iter):
        steps = inverse_diagonal(point)
        step = solve_hessian(objective, point, -gradient, steps != 0, diagonal(steps), rtol=0.1)
        if -_dot(gradient, step) / 2 <= tol * value:
            return settled(point, history)
        while not (trial := objective(point + step))[0] <= value:
            step /= 2
        point, (value, gradient) = point + step, trial
        history.append(value)
        if observe:
            observe(point, value)
    return out_of_iterations(point, history)


def solve_hessian(
    objective: Objective, point: Reals, target: Reals, free: Flags, precondition: Preconditioner, rtol: float
) -> Reals:
    """Solve Hessian × x = target by conjugate gradients, among the entries that are `free`.

    Products with the Hessian are central differences of the gradient, so no more of the log is needed.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    reach = float(np.finfo(point.dtype).eps) ** (1 / 4)

    def times_hessian(entries: Reals) -> Reals:
        size = reach / max(float(np.abs(entries).max()), 1e-300)
        step = np.zeros_like(point)
        step[free] = size * entries
        return (objective(point + step)[1] - objective(point - step)[1])[free].astype(float) / (2 * size)

    def times_inverse_guess(entries: Reals) -> Reals:
        vector = np.zeros(point.shape)
        vector[free] = entries
        return precondition(point, vector)[free]

    shape = (int(free.sum()),) * 2
    hessian = LinearOperator(shape, times_hessian, dtype=float)
    preconditioner = LinearOperator(shape, times_inverse_guess, dtype=float)
    solution = np.zeros(point.shape)
    with np.errstate(all="ignore"):  # a singular Hessian shows in the result
        solution[free] = cg(hessian, target[free].astype(float), rtol=rtol, maxiter=100, M=preconditioner)[0]
    return solution
