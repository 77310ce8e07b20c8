"""Minimisers. They see only "loss and gradient at these factors", and know nothing of choices."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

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
_ARMIJO = 1e-4  # the least share of the gain that the slope promises
PAPER_BETA = 0.8


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, and why."""

    point: Reals
    history: list[float]  # the objective at the start and after each iteration
    converged: bool
    reason: str


class _Update(NamedTuple):
    """What L-BFGS remembers of an iteration."""

    step: Reals
    change: Reals  # of the gradient
    curvature: float  # step · change


class _Move(NamedTuple):
    """A step that the line search accepted, and where it led."""

    step: Reals
    point: Reals
    value: float
    gradient: Reals
    gain: float


class _Resting(NamedTuple):
    """A point at which the objective has all but stopped falling."""

    steepness: float  # the squared length of the gradient, as the preconditioner measures it
    point: Reals


def converged(point: Reals, history: list[float]) -> Solution:
    """The solution of a solver that met its tolerance."""
    return Solution(point, history, True, "the objective stopped improving")


def out_of_iterations(point: Reals, history: list[float]) -> Solution:
    """The solution of a solver that was cut short."""
    return Solution(point, history, False, "it reached the iteration limit")


def with_round(history: list[float], objectives: list[float]) -> list[float]:
    """The history of a fit in rounds, after one more: the first objective, then each round's last."""
    return [*(history or objectives[:1]), objectives[-1]]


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
    history = [value]
    gains = deque[float](maxlen=_WINDOW)
    updates = deque[_Update](maxlen=MEMORY)
    flattest = _Resting(np.inf, point)
    for _ in range(max_iter):
        direction = _direction(point, gradient, updates, precondition)
        least_gain = tol * abs(value) + 1e-300
        slope = _dot(gradient, direction)
        if abs(slope) <= least_gain / 100:
            return converged(point, history)
        move = _line_search(objective, point, value, direction, slope)
        if move is None:
            if not updates:  # not even the plain gradient leads down: only rounding is left
                return Solution(point, history, bool(np.isfinite(value)), "no step lowers the objective")
            updates.clear()
            continue

        change = move.gradient - gradient
        curvature = _dot(move.step, change)
        if curvature > 0:
            updates.append(_Update(move.step, change, curvature))
        point = move.point
        value = move.value
        gradient = move.gradient
        history.append(value)
        gains.append(move.gain)
        if observe:
            observe(point, value)
        if len(gains) == _WINDOW and sum(gains) <= _WINDOW * least_gain:
            return converged(point, history)

        # Once the gradient is mostly rounding, the steps wander. The flattest point on the way is the best.
        is_resting = move.gain < _NOISE * abs(value)
        steepness = _dot(gradient, precondition(point, gradient)) if is_resting else np.inf
        if not is_resting or steepness < flattest.steepness:
            flattest = _Resting(steepness, point)
        if len(history) > _STALL and value >= history[-_STALL - 1]:
            return converged(flattest.point, history)
    return out_of_iterations(point, history)


def _line_search(objective: Objective, point: Reals, value: float, step: Reals, slope: float) -> _Move | None:
    """Shorten `step`, in place, until it meets Armijo's condition. `slope` is the gradient along it."""
    for _ in range(_BACKTRACKS):
        trial = point + step
        new_value, new_gradient = objective(trial)
        gain = value - new_value
        if abs(gain) < _NOISE * abs(value):  # slopes still tell what rounded losses cannot
            gain = -(slope + _dot(new_gradient, step)) / 2
        if gain >= -_ARMIJO * slope > 0:
            return _Move(step, trial, new_value, new_gradient, gain)
        # Go to the lowest point of the parabola through what is known, within reason.
        shortening = float(np.clip(slope / (2 * (gain + slope)), 0.1, 0.5)) if gain < 0 else 0.5
        step *= shortening
        slope *= shortening
    return None


def _direction(point: Reals, gradient: Reals, updates: deque[_Update], precondition: Preconditioner) -> Reals:
    """The two-loop recursion: about −Hessian⁻¹ × gradient."""
    vector = -gradient
    weights = []
    for update in reversed(updates):
        weights.append(_dot(update.step, vector) / update.curvature)
        vector -= weights[-1] * update.change
    vector = precondition(point, vector)
    if updates:  # scale the preconditioner to the curvature that was last seen
        last = updates[-1]
        vector *= last.curvature / max(
            _dot(last.change, precondition(point, last.change)), last.curvature * 1e-6
        )
    for update, weight in zip(updates, reversed(weights), strict=True):
        vector += (weight - _dot(update.change, vector) / update.curvature) * update.step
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
        point, value, gradient = _backtrack(objective, point, value, -gradient, PAPER_BETA)
        history.append(value)
        if observe:
            observe(point, value)
        if history[-2] - value <= tol * value:
            return converged(point, history)
    return out_of_iterations(point, history)


def _backtrack(
    objective: Objective, point: Reals, value: float, step: Reals, factor: float
) -> tuple[Reals, float, Reals]:
    """Shorten the step by `factor` until the objective does not rise: (point, value, gradient)."""
    size = 1.0
    while True:
        trial = point + size * step
        new_value, gradient = objective(trial)
        if new_value <= value:
            return trial, new_value, gradient
        size *= factor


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
            return converged(point, history)
        point, value, gradient = _backtrack(objective, point, value, step, 0.5)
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
        _, ahead = objective(point + step)
        _, behind = objective(point - step)
        return (ahead - behind)[free].astype(float) / (2 * size)

    def times_inverse_guess(entries: Reals) -> Reals:
        vector = np.zeros(point.shape)
        vector[free] = entries
        return precondition(point, vector)[free]

    shape = (int(free.sum()),) * 2
    hessian = LinearOperator(shape, times_hessian, dtype=float)
    preconditioner = LinearOperator(shape, times_inverse_guess, dtype=float)
    solution = np.zeros(point.shape)
    with np.errstate(all="ignore"):  # a singular Hessian shows in the result
        solution[free], _ = cg(hessian, target[free].astype(float), rtol=rtol, maxiter=100, M=preconditioner)
    return solution
