"""BEMB's `lambda_item + theta_user * alpha_item`, tuned on validation rows. Prints JSON.

    bemb_fit.py TRAIN TEST

Rank, prior variance and the number of steps are chosen on a fifth of the training rows, and the winner is
fitted again on all of them. No purchase is one more item. It needs NumPy 1, and so an environment of its own.
"""

import contextlib
import itertools
import json
import sys
import time

import numpy as np
import polars as pl
import torch
from bemb.model import BEMBFlex
from torch_choice.data import ChoiceDataset

RANKS, PRIOR_VARIANCES = (4, 12), (0.3, 1.0, 3.0)
BATCH, LEARNING_RATE, MAX_STEPS, CHECK_EVERY, PATIENCE = 512, 0.05, 2000, 25, 4


class Rows:
    def __init__(self, log, types, items):
        def codes(labels, vocabulary):
            return torch.tensor(labels.cast(vocabulary).to_physical().to_list())

        offers = log.with_row_index().explode("assortment")
        self.types, self.choices = codes(log["type"], types), codes(log["choice"], items)
        self.offered = torch.zeros(len(log), len(items.categories), dtype=torch.bool)
        self.offered[offers["index"].to_list(), codes(offers["assortment"], items)] = True
        self.sizes = {"num_users": len(types.categories), "num_items": len(items.categories)}

    def batch(self, rows):
        return ChoiceDataset(
            item_index=self.choices[rows],
            user_index=self.types[rows],
            session_index=torch.arange(len(rows)),
            item_availability=self.offered[rows],
            **self.sizes,
        )


def log_loss(model, data, rows):
    with torch.no_grad():
        parts = [model(data.batch(part), "log_prob", "item_index") for part in rows.split(2048)]
    return -float(torch.cat([part.ravel() for part in parts]).mean())


def train(data, rows, rank, variance):
    """Yield the model every CHECK_EVERY steps of Adam on the ELBO, with the batch scaled up to all rows."""
    torch.manual_seed(0)
    names = "lambda_item", "theta_user", "alpha_item"
    model = BEMBFlex(
        "lambda_item + theta_user * alpha_item",
        obs2prior_dict=dict.fromkeys(names, False),
        coef_dim_dict=dict(zip(names, (1, rank, rank), strict=True)),
        prior_variance=dict(zip(names, (1.0, 1.0, variance), strict=True)),
        pred_item=True,
        trace_log_q=True,
        **data.sizes,
    )
    solver = torch.optim.Adam(model.parameters(), LEARNING_RATE)
    for step in range(1, MAX_STEPS + 1):
        batch = data.batch(rows[torch.randperm(len(rows))[:BATCH]])
        sample = model.sample_coefficient_dictionary(1)
        likelihood = model(batch, "log_prob", "item_index", deterministic=False, sample_dict=sample).sum()
        divergence = model.log_variational(sample).sum() - model.log_prior(batch, sample).sum()
        solver.zero_grad()
        (divergence - likelihood * len(rows) / len(batch)).backward()
        solver.step()
        solver.param_groups[0]["lr"] = LEARNING_RATE / np.sqrt(1 + step / 100)
        if step % CHECK_EVERY == 0:
            yield model


def tune(data, rows):
    shuffled = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    held, kept = shuffled[: len(rows) // 5], shuffled[len(rows) // 5 :]
    for rank, variance in itertools.product(RANKS, PRIOR_VARIANCES):
        losses = []
        for model in train(data, kept, rank, variance):
            losses.append(log_loss(model, data, held))
            if len(losses) - 1 - np.argmin(losses) >= PATIENCE:
                break
        yield min(losses), rank, variance, int(np.argmin(losses))


def main():
    training, test = map(pl.read_parquet, sys.argv[1:])
    log = pl.concat([training, test]).select("type", "choice", "assortment")
    if log["choice"].has_nulls():
        log = log.with_columns(pl.col("choice").fill_null(""), pl.concat_list("assortment", pl.lit("")))
    data = Rows(
        log, pl.Enum(log["type"].unique().sort()), pl.Enum(log["assortment"].explode().unique().sort())
    )
    rows, start = torch.arange(len(log)), time.perf_counter()
    with contextlib.redirect_stdout(sys.stderr):
        _, rank, variance, checks = min(tune(data, rows[: len(training)]))
        tuned = time.perf_counter()
        model = next(itertools.islice(train(data, rows[: len(training)], rank, variance), checks, None))
    result = {"rank": rank, "tuning": tuned - start, "fitting": time.perf_counter() - tuned}
    print(json.dumps(result | {"log_loss": log_loss(model, data, rows[len(training) :])}))


if __name__ == "__main__":
    main()
