"""xlogit's panel mixed logit, with independent normal coefficients on price and on each attribute."""

import numpy as np
import polars as pl
from peers.logits import items_of
from scipy.special import logsumexp, softmax

DRAWS, SCORING_DRAWS = 500, 50_000


def attributes(items):
    """A dummy for each item but the first; for cameras, the brand and five features that a name spells."""
    if len(items) <= 10:
        return np.eye(len(items))[:, 1:]
    brands, flags = zip(*(item.split("_") for item in items), strict=True)
    return np.hstack([np.array(brands)[:, None] == np.unique(brands), [list(map(int, f)) for f in flags]])


def design(log, items, scale):
    """(observations, options, columns) values and the chosen options. No purchase is a row of zeros."""
    offered = np.array(log["assortment"].cast(pl.List(pl.Enum(items))).to_physical().to_list())
    values = np.dstack([np.array(log["price"].to_list()) / scale, attributes(items)[offered]])
    chosen = np.array(log["assortment"].to_list()) == log["choice"].to_numpy()[:, None]
    if log["choice"].has_nulls():
        return np.pad(values, ((0, 0), (0, 1), (0, 0))), np.column_stack([chosen, ~chosen.any(axis=1)])
    return values, chosen


def mixed_logit_losses(train, test):
    """Held-out log loss from the population's distribution, and given each type's training rows."""
    from xlogit import MixedLogit

    train = train.sort("type")
    items, scale = items_of(pl.concat([train, test])), train["price"].explode().std()
    values, chosen = design(train, items, scale)
    count, options, columns = values.shape
    names, model = [f"x{column}" for column in range(columns)], MixedLogit()
    model.fit(
        X=values.reshape(-1, columns),
        y=chosen.ravel().astype(int),
        varnames=names,
        alts=np.tile(np.arange(options), count),
        ids=np.repeat(np.arange(count), options),
        panels=np.repeat(train["type"].rle_id().to_numpy(), options),
        randvars=dict.fromkeys(names, "n"),
        n_draws=DRAWS,
        optim_method="L-BFGS-B",
        skip_std_errs=True,
        verbose=0,
    )
    means, spreads = np.split(model.coeff_, 2)
    draws = means + spreads * np.random.default_rng(0).normal(size=(SCORING_DRAWS, columns))

    def log_probabilities(values, chosen):
        utilities = values @ draws.T
        return utilities[chosen] - logsumexp(utilities, axis=1)

    held, losses = design(test, items, scale), []
    for label in test["type"].unique():
        past, future = ((log["type"] == label).to_numpy() for log in (train, test))
        posterior = softmax(log_probabilities(values[past], chosen[past]).sum(axis=0))
        p = np.exp(log_probabilities(held[0][future], held[1][future]))
        losses.append(-np.log([p.mean(axis=1), p @ posterior]))
    return np.hstack(losses).mean(axis=1)
