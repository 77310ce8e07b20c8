"""One pooled logit by xlogit or choix, as a whole command. Prints the log-likelihood.

logits.py xlogit|choix LOG
"""

import sys

import numpy as np
import polars as pl


def long_form(log, items, features=()):
    """What xlogit takes: every item in every observation, with flags for offered and chosen."""
    offers = log.with_row_index().explode("assortment", *features)
    cells = offers["index"].to_numpy(), offers["assortment"].cast(pl.Enum(items)).to_physical().to_numpy()
    offered, values = np.zeros((len(log), len(items))), np.zeros((len(log), len(items), len(features)))
    offered[cells] = 1
    if features:
        values[cells] = offers.select(features).to_numpy()
    dummies = np.broadcast_to(np.eye(len(items))[:, 1:], (len(log), len(items), len(items) - 1))
    return {
        "X": np.concatenate([values, dummies], axis=2).reshape(offered.size, -1),
        "varnames": [*features, *items[1:]],
        "y": (log["choice"].to_numpy()[:, None] == np.array(items)).ravel().astype(int),
        "alts": np.tile(np.arange(len(items)), len(log)),
        "ids": np.repeat(np.arange(len(log)), len(items)),
        "avail": offered.ravel(),
    }


def items_of(log):
    return log["assortment"].explode().unique().sort().to_list()


def with_xlogit(log):
    from xlogit import MultinomialLogit

    model = MultinomialLogit()
    model.fit(**long_form(log, items_of(log)), verbose=0, skip_std_errs=True)
    return model.loglikelihood


def with_choix(log):
    import choix

    items = pl.Enum(items_of(log))
    winners = log["choice"].cast(items).to_physical()
    offered = log["assortment"].cast(pl.List(items)).to_physical()
    losers = offered.list.set_difference(winners.reshape((-1, 1)).arr.to_list())
    utilities = choix.ilsr_top1(
        len(items.categories), list(zip(winners, losers.to_list(), strict=True)), tol=1e-4
    )
    attractions = np.exp(utilities)[np.array(offered.to_list())].sum(axis=1)
    return (utilities[winners.to_numpy()] - np.log(attractions)).sum()


if __name__ == "__main__":
    print({"xlogit": with_xlogit, "choix": with_choix}[sys.argv[1]](pl.read_parquet(sys.argv[2])))
