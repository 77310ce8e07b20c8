"""From a model to choice probabilities, for any lists of offers."""

import math

import numpy as np

from mmnl_cli.arrays import Floats, Integers
from mmnl_cli.compiled.jit import kernel
from mmnl_cli.model.model import Vectors


def offer_utilities(
    vectors: Vectors,
    types: Integers,
    offsets: Integers,
    items: Integers,
    values: Floats,
) -> Floats:
    """The utility of each offer, where `types[i]` is offered `items[offsets[i]:offsets[i + 1]]`.

    `vectors` are laid out as `Model.vectors` has them, and `values` is (features, offers).
    """
    type_vectors, item_vectors, feature_vectors = vectors
    utilities = np.empty(len(items))
    _dot_products(type_vectors, item_vectors, types, offsets, items, utilities)
    if len(feature_vectors):
        sensitivities = feature_vectors @ type_vectors[types].T
        utilities += (values * np.repeat(sensitivities, np.diff(offsets), axis=1)).sum(axis=0)
    return utilities


def log_probabilities(offsets: Integers, utilities: Floats, outside: Floats) -> tuple[Floats, Floats]:
    """The log probability of each offer, and of no purchase in each row.

    `outside` is each row's utility of no purchase; minus infinity rules it out.
    """
    of_offers, of_nothing = np.empty_like(utilities), np.empty_like(outside)
    _log_softmax(offsets, utilities, outside, of_offers, of_nothing)
    return of_offers, of_nothing


@kernel
def _dot_products(
    type_vectors: Floats,
    item_vectors: Floats,
    types: Integers,
    offsets: Integers,
    items: Integers,
    out: Floats,
) -> None:
    for row in range(len(types)):
        tastes = type_vectors[types[row]]
        for offer in range(offsets[row], offsets[row + 1]):
            traits, total = item_vectors[items[offer]], 0.0
            for dimension in range(len(tastes)):
                total += tastes[dimension] * traits[dimension]
            out[offer] = total


@kernel
def _log_softmax(
    offsets: Integers, utilities: Floats, outside: Floats, of_offers: Floats, of_nothing: Floats
) -> None:
    for row in range(len(outside)):
        start, end, peak = offsets[row], offsets[row + 1], outside[row]
        for offer in range(start, end):
            peak = max(peak, utilities[offer])
        total = math.exp(outside[row] - peak)
        for offer in range(start, end):
            total += math.exp(utilities[offer] - peak)
        normaliser = peak + math.log(total)
        for offer in range(start, end):
            of_offers[offer] = utilities[offer] - normaliser
        of_nothing[row] = outside[row] - normaliser
