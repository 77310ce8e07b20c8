"""Turning a posterior's factors to their principal axes, which shows up those that can be dropped.

U Vᵀ is the same for U M and V M⁻ᵀ, whatever the matrix M. Choosing M to suit the priors is parameter
expansion (Luttinen and Ilin 2010), and does in one step what rounds of updates would creep towards.
"""

from typing import NamedTuple

import numpy as np

from mmnl_cli.arrays import Flags, Floats, Reals
from mmnl_cli.fitting.estimators.factors import gram
from mmnl_cli.fitting.likelihood.summary import LogSummary

_COLLAPSED = 1e-3  # a factor is dropped once its means hold less than this share of its second moment,
_NEGLIGIBLE = 0.02  # or once it moves the log's utilities by less than this,
_NOTICEABLE = 0.1  # unless it moves one type's by this much,
_TELLING = 10  # and the square of that is so many times their variance


class PrincipalFactors(NamedTuple):
    """The factors that remain, strongest first."""

    factors: Reals  # (rows, kept)
    variances: Reals  # (rows, kept)
    tau: Floats  # (kept,) the prior variance of each column of V
    mean_type: Reals  # (rank,) which was taken off every row of U first
    u_map: Reals  # (rank, kept) by which U was then multiplied
    v_map: Reals  # and V


class _Axes(NamedTuple):
    """U @ u_map and V @ v_map have the same product, and the second moments I and diag(moments)."""

    u_map: Floats
    v_map: Floats
    moments: Floats  # falling

    def products(self, u_gram: Floats, v_gram: Floats) -> Floats:
        """(rank,) along each axis, the product of the two sides' mean squares."""
        return np.diag(self.u_map.T @ u_gram @ self.u_map) * np.diag(self.v_map.T @ v_gram @ self.v_map)


def principal_factors(
    summary: LogSummary,
    means: Reals,
    variances: Reals,
    *,
    tau: float | None,
    keep_small: bool,
    free_rows: float,
) -> PrincipalFactors:
    """Centre, turn, prune and scale the (rows, rank) factors.

    Each factor gets the prior variance `tau`, or if that is None its own second moment. With `keep_small`,
    only factors that are all doubt are dropped. `free_rows` is how many independent rows V amounts to.
    """
    type_weights = summary.type_weights
    type_count = type_weights.sum()
    mean_type = (type_weights @ means[summary.type_rows] / type_count).astype(np.float32)
    u = means[summary.type_rows] - mean_type
    v = means[summary.v_rows]
    u_variances = variances[summary.type_rows]
    v_variances = variances[summary.v_rows]

    u_gram = gram(u, type_weights) / type_count
    v_gram = gram(v) / len(v)
    axes = _principal_axes(
        u_moment=u_gram + np.diag(type_weights @ u_variances / type_count),
        v_moment=v_gram + np.diag(v_variances.mean(axis=0, dtype=float)),
    )
    signal = axes.products(u_gram, v_gram) / axes.moments
    kept = (signal > _COLLAPSED) & _moves_utilities(summary, u, v, axes, 0 if keep_small else _NEGLIGIBLE)

    taus = axes.moments if tau is None else np.full(len(kept), tau)
    sizes = _best_sizes(type_count, free_rows, axes.moments, taus)
    u_map = (axes.u_map * sizes)[:, kept].astype(np.float32)
    v_map = (axes.v_map / sizes)[:, kept].astype(np.float32)
    return PrincipalFactors(
        factors=np.vstack([u @ u_map, v @ v_map]),
        variances=np.vstack([u_variances @ u_map**2, v_variances @ v_map**2]),
        tau=taus[kept],
        mean_type=mean_type,
        u_map=u_map,
        v_map=v_map,
    )


def _principal_axes(u_moment: Floats, v_moment: Floats) -> _Axes:
    """Whiten U, and then diagonalise V."""
    values, vectors = np.linalg.eigh(u_moment)
    lengths = np.sqrt(np.maximum(values, values.max(initial=0) * 1e-12 + 1e-30))
    root = vectors * lengths
    moments, rotation = np.linalg.eigh(root.T @ v_moment @ root)
    falling = rotation[:, ::-1]
    return _Axes(vectors / lengths @ falling, root @ falling, np.maximum(moments[::-1], 1e-20))


def _moves_utilities(summary: LogSummary, u: Reals, v: Reals, axes: _Axes, least: float) -> Flags:
    """(rank,) whether each axis moves the logged utilities by more than `least`, or one type's noticeably."""
    type_information = summary.information[summary.type_rows]
    weights = summary.information / type_information.sum()
    u_logged = gram(u, weights[summary.type_rows])
    v_logged = gram(v, weights[summary.v_rows])
    moves = axes.products(u_logged, v_logged) > least**2
    if moves.all():
        return moves
    own_squares = np.square(u @ axes.u_map) * np.diag(axes.v_map.T @ v_logged @ axes.v_map)
    noticeable = (own_squares > _NOTICEABLE**2) & (own_squares * type_information[:, None] > _TELLING)
    return np.asarray(moves | noticeable.any(axis=0))


def _best_sizes(m: float, n: float, moments: Floats, taus: Floats) -> Floats:
    """(rank,) by how much to lengthen each column of U, and shorten that of V, for m rows of U and n of V.

    The priors like the square x of that best at the root of m x² − (m − n) x − n moment / τ.
    """
    return np.asarray(np.sqrt((m - n + np.sqrt((m - n) ** 2 + 4 * m * n * moments / taus)) / (2 * m) + 1e-20))
