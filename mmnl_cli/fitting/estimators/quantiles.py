"""The half-widths of 95% intervals, in standard errors.

SciPy has both, but importing it would add a tenth to the time of a small fit.
"""

import math
from statistics import NormalDist

import numpy as np

_LEVEL = 0.95
_NORMAL = NormalDist()
_WIDEST_STUDENT = 13  # just beyond the half-width at one degree of freedom


def student_half_width(degrees_of_freedom: float) -> float:
    """Where the error is an estimate, with one degree of freedom or more. It integrates the density."""
    power = (degrees_of_freedom + 1) / 2
    peak = math.exp(math.lgamma(power) - math.lgamma(power - 0.5)) / math.sqrt(math.pi * degrees_of_freedom)
    edges, step = np.linspace(0, _WIDEST_STUDENT, 20_000, retstep=True)
    middles = edges[1:] - step / 2
    densities = peak * (1 + middles**2 / degrees_of_freedom) ** -power
    return float(np.interp(_LEVEL, 2 * step * densities.cumsum(), edges[1:]))


def biased_half_width(bias: float) -> float:
    """Where the estimate is off by so many standard errors, either way. It is found by Newton's method."""
    width = max(_NORMAL.inv_cdf((1 + _LEVEL) / 2), bias + _NORMAL.inv_cdf(_LEVEL))  # too short, if anything
    for _ in range(5):
        covered = _NORMAL.cdf(width - bias) - _NORMAL.cdf(-width - bias)
        width += (_LEVEL - covered) / (_NORMAL.pdf(width - bias) + _NORMAL.pdf(width + bias))
    return width
