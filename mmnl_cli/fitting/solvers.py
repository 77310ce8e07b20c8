"""Minimisers. They see only an objective's value and gradient, and know nothing of choices.

They are written here because SciPy's take neither a preconditioner nor float32, and need both to be quick.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Reals

Objective = Callable[[Reals], tuple[float, Reals]]
Preconditioner = Callable[[Reals, Reals], Reals]  # (point, vector) -> about the inverse Hessian × vector
Observer = Callable[[Reals, float], None]  # (point, objective), after each iteration

MEMORY = 5  # pairs of steps and gradient changes that L-BFGS keeps
_WINDOW = 3  # iterations over which its progress is averaged
_GAP_WINDOW = 4  # the fewest from which the remaining gap is estimated
_NOISE = 1e-6  # relative changes of a float32 loss below this may be rounding
_STALL = 15  # iterations without any fall of the objective, after which the slopes are rounding too
_BACKTRACKS = 25
_ARMIJO = 1e-4  # the least share of the gain that the slope promises
_RELIABLE = 0.2  # the share that shows a step to be of about the right length, at which it would be ½
_UNCHECKED_REACH = 3  # times the length of such a step: how far the next may go unevaluated
_MAX_CONJUGATE_STEPS = 100
_PAPER_BETA = 0.8


@dataclass(frozen=True)
class SolverResult:
    """Where a solver stopped, and why."""

    point: Reals
    history: list[float]  # the objective at the start and after each iteration
    converged: bool
    reason: str


class CurvaturePairs:
    """L-BFGS's last few steps and gradient changes, as the rows of two matrices for BLAS."""

    def __init__(self, gradient: Reals) -> None:
        self._steps = np.empty((MEMORY, gradient.size), gradient.dtype)
        self._changes = np.empty_like(self._steps)
        self._products = np.zeros((MEMORY, MEMORY))  # of each step with its own change and the later ones
        self._order = deque[int]()  # the rows in use, oldest first

    def __len__(self) -> int:
        return len(self._order)

    def clear(self) -> None:
        self._order.clear()

    def add(self, step: Reals, change: Reals) -> None:
        """Remember an iteration, if it showed a positive curvature."""
        curvature = _dot(step, change)
        if not curvature > 0:
            return
        row = self._order.popleft() if len(self) == MEMORY else len(self)
        self._order.append(row)
        self._steps[row] = step.ravel()
        self._changes[row] = change.ravel()
        self._products[: len(self), row] = self._steps[: len(self)] @ self._changes[row]
        self._products[row, row] = curvature

    def direction(self, gradient: Reals, precondition: Callable[[Reals], Reals]) -> Reals:
        """Return about −Hessian⁻¹ × gradient, by the two-loop recursion on the vectors' coefficients."""
        vector = -gradient
        if not self._order:
            return precondition(vector)
        steps = self._steps[: len(self)]
        changes = self._changes[: len(self)]
        products = self._products[: len(self), : len(self)]

        along_steps = steps @ vector.ravel()
        weights = np.zeros(len(self))
        for row in reversed(self._order):
            weights[row] = (along_steps[row] - products[row] @ weights) / products[row, row]
        vector -= (weights.astype(changes.dtype) @ changes).reshape(vector.shape)

        # Scale the preconditioner to the curvature that was last seen.
        last = self._order[-1]
        change = changes[last].reshape(vector.shape)
        curvature = float(products[last, last])
        vector = precondition(vector)
        vector *= curvature / max(_dot(change, precondition(change)), curvature * 1e-6)

        along_changes = changes @ vector.ravel()
        lengths = np.zeros(len(self))
        for row in self._order:
            lengths[row] = (
                weights[row] - (along_changes[row] + lengths @ products[:, row]) / products[row, row]
            )
        vector += (lengths.astype(steps.dtype) @ steps).reshape(vector.shape)
        return vector


class _Move(NamedTuple):
    """A step that the line search accepted, and where it led."""

    step: Reals
    point: Reals
    value: float
    gradient: Reals
    gain: float


class _Plateau(NamedTuple):
    """A point at which the objective has all but stopped falling."""

    steepness: float  # the squared length of the gradient, as the preconditioner measures it
    point: Reals


def converged(point: Reals, history: list[float]) -> SolverResult:
    """Return the solution of a solver that met its tolerance."""
    return SolverResult(point, history, True, "the objective stopped improving")


def out_of_iterations(point: Reals, history: list[float]) -> SolverResult:
    """Return the solution of a solver that was cut short."""
    return SolverResult(point, history, False, "it reached the iteration limit")


def extended_history(history: list[float], objectives: list[float]) -> list[float]:
    """Add an inner solver's run to an outer loop's history: the first objective, then each run's last."""
    return [*(history or objectives[:1]), objectives[-1]]


def remaining_gap(history: list[float], earlier_iterations: int = 0) -> float:
    """Estimate how far the objective is above its minimum, as a share of itself.

    After k iterations the gap is taken to fall as 1 / k², the rate of accelerated methods on convex problems.
    It is then k / 2 times an iteration's gain. `earlier_iterations` led up to the start of this history.
    """
    iterations = earlier_iterations + len(history) - 1
    if len(history) <= _GAP_WINDOW:
        return math.inf
    window = int(np.clip(iterations // 10, _GAP_WINDOW, len(history) - 1))
    gain = (history[-window - 1] - history[-1]) / window
    return iterations / 2 * gain / (abs(history[-1]) + 1e-300)


def diagonal(steps: Reals) -> Preconditioner:
    """Return the preconditioner that multiplies each entry by its own step."""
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
    is_close: Callable[[list[float]], bool] | None = None,
    at_start: tuple[float, Reals] | None = None,
    extra_step: bool = False,
) -> SolverResult:
    """Minimise by preconditioned L-BFGS (Nocedal and Wright, algorithm 7.4), with a backtracking line search.

    It stops when the last few iterations each gained less than `tol` of the objective, on average, or when
    `is_close` says so of the history. An entry that the preconditioner zeroes never moves.

    `at_start` is what the objective gives at `point`, if the caller has that already. With `extra_step`,
    one more step follows `max_iter` if the last went well. It is seldom evaluated, and not in the history.
    """
    value, gradient = at_start or objective(point)
    history = [value]
    gains = deque[float](maxlen=_WINDOW)
    memory = CurvaturePairs(gradient)
    flattest = _Plateau(np.inf, point)
    reliable: _Move | None = None  # the last move, if it went well
    for _ in range(max_iter):
        direction = memory.direction(gradient, partial(precondition, point))
        least_gain = tol * abs(value) + 1e-300
        slope = _dot(gradient, direction)
        if abs(slope) <= least_gain / 100:
            return converged(point, history)
        move = _line_search(objective, point, value, direction, slope)
        if move is None:
            if not memory:  # not even the plain gradient leads down: only rounding is left
                return SolverResult(point, history, bool(np.isfinite(value)), "no step lowers the objective")
            memory.clear()
            reliable = None
            continue

        memory.add(move.step, move.gradient - gradient)
        point = move.point
        value = move.value
        gradient = move.gradient
        history.append(value)
        gains.append(move.gain)
        if observe:
            observe(point, value)
        if len(gains) == _WINDOW and sum(gains) <= _WINDOW * least_gain:
            return converged(point, history)
        if is_close and is_close(history):
            return converged(point, history)

        # Once the gradient is mostly rounding, the steps wander. The flattest point on the way is the best.
        is_flat = move.gain < _NOISE * abs(value)
        steepness = _dot(gradient, precondition(point, gradient)) if is_flat else np.inf
        if not is_flat or steepness < flattest.steepness:
            flattest = _Plateau(steepness, point)
        if len(history) > _STALL and value >= history[-_STALL - 1]:
            return converged(flattest.point, history)
        reliable = move if move.gain >= -_RELIABLE * slope else None
    if extra_step and reliable:
        step = memory.direction(gradient, partial(precondition, point))
        point = _extra_step(reliable, step, objective)
    return out_of_iterations(point, history)


def _extra_step(last: _Move, step: Reals, objective: Objective) -> Reals:
    """Return where `step` leads from the last move. It is evaluated only if it is far longer than that.

    A new factor starts near a saddle. So little curvature is seen there that the next step can be huge.
    """
    if _dot(step, step) <= _UNCHECKED_REACH**2 * _dot(last.step, last.step):
        return last.point + step
    move = _line_search(objective, last.point, last.value, step, _dot(last.gradient, step))
    return (move or last).point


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


def factored_gradient_descent(
    objective: Objective, point: Reals, *, tol: float, max_iter: int, observe: Observer | None = None
) -> SolverResult:
    """Minimise by Algorithm 1 of Kallus and Udell (2016).

    Each step starts at 1, and shrinks by β until the objective falls. It stops when an iteration gains less
    than `tol` (their τ) of the objective.
    """
    value, gradient = objective(point)
    history = [value]
    for _ in range(max_iter):
        point, value, gradient = _backtrack(objective, point, value, -gradient, _PAPER_BETA)
        history.append(value)
        if observe:
            observe(point, value)
        if history[-2] - value <= tol * value:
            return converged(point, history)
    return out_of_iterations(point, history)


def _backtrack(
    objective: Objective, point: Reals, value: float, step: Reals, factor: float
) -> tuple[Reals, float, Reals]:
    """Shorten the step by `factor` until the objective does not rise. Return point, value and gradient."""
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
) -> SolverResult:
    """Minimise by damped Newton-CG steps, until a full one promises less than `tol` of the objective."""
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

    Products with the Hessian are central differences of the gradient, so no more of the log is needed. The
    residual is measured through the preconditioner. SciPy's version takes its plain length, in which the
    busiest rows drown all others, and so needs many times the passes.
    """
    reach = float(np.finfo(point.dtype).eps) ** (1 / 4)

    def times_hessian(vector: Reals) -> Reals:
        size = reach / max(float(np.abs(vector).max()), 1e-300)
        step = (size * vector).astype(point.dtype)
        _, ahead = objective(point + step)
        _, behind = objective(point - step)
        return free * (ahead - behind).astype(float) / (2 * size)

    solution = np.zeros(point.shape)
    residual = free * target.astype(float)
    direction = free * precondition(point, residual)
    error = _dot(residual, direction)
    small_enough = rtol**2 * error
    for _ in range(_MAX_CONJUGATE_STEPS):
        if not error > small_enough:
            break
        change = times_hessian(direction)
        length = error / (_dot(direction, change) or math.nan)  # a singular Hessian shows in the result
        solution += length * direction
        residual -= length * change
        steepest = free * precondition(point, residual)
        earlier_error, error = error, _dot(residual, steepest)
        direction = steepest + error / earlier_error * direction
    return solution
