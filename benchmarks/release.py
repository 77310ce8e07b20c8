"""Whole commands beside those of the earlier release that OLD_MMNL names, to catch regressions."""

import os
import sys

import numpy as np
import whole_shop
from harness import MMNL, ROOT, cases, main, mmnl, real_data, run, scratch, table
from synthetic import plain_shop, simulate, write_till_lines

import mmnl_cli

COSTS = "old seconds | new seconds | new / old | old GB | new GB"


def side_by_side(folder, *arguments, repeats=3):
    """Run both releases in turn, and return the cells of `COSTS`. They write old.parquet and new.parquet."""
    programs = {"old": os.environ["OLD_MMNL"], "new": MMNL}
    turns = [
        [
            run(program, *arguments, "-q", "-o", folder / f"{name}.parquet")
            for name, program in programs.items()
        ]
        for _ in cases(range(repeats))
    ]
    old, new = (min(runs, key=lambda each: each.seconds) for runs in zip(*turns, strict=True))
    return costs((old.seconds, new.seconds), (old.gigabytes, new.gigabytes))


def costs(seconds, gigabytes):
    """The cells of `COSTS`, from an old and a new figure of each."""
    return [f"{figure:.2f}" for figure in (*seconds, seconds[1] / seconds[0], *gigabytes)]


def commands():
    def rows(folder):
        def old_model():
            """Keep the model that the old release has just fitted, since both can read that."""
            return (folder / "old.parquet").replace(folder / "model.parquet")

        samples = ROOT / "sample_data"
        fit = "fit", samples / "visits.csv", "--feature", "price"
        yield "sample shop: `fit`", *side_by_side(folder, *fit, repeats=15)
        plan = "recommend", old_model(), "--revenues", samples / "revenues.csv", "--max-size", 3
        yield "sample shop: `recommend`", *side_by_side(folder, *plan, repeats=15)

        log = folder / "log.parquet"
        simulate(4000, 4000, 2, 10**6, output=log)
        for method in "pooled", "nuclear", "auto":
            yield (
                f"a million rows: `fit --method {method}`",
                *side_by_side(folder, "fit", log, "--method", method),
            )
        model = old_model()
        for command in "evaluate", "predict":
            yield f"a million rows: `{command}`", *side_by_side(folder, command, model, log)

        shop = plain_shop(folder, 100_000, 10_000, "weak demand")
        yield "100,000 types: `recommend`", *side_by_side(folder, "recommend", *shop, "--max-size", 20)

        write_till_lines(folder / "till.csv", 10**6)
        prepare = "prepare", "transactions", folder / "till.csv", "--category", "C0", "--no-purchase"
        yield "a million till lines: `prepare`", *side_by_side(folder, *prepare)

    with scratch() as folder:
        table("Simulated logs", f"command | {COSTS}", rows(folder))


def till():
    export = real_data() / "exports" / "grocery_transactions.csv.gz"
    with scratch() as folder:
        log, train, test = (folder / f"{part}.parquet" for part in ("log", "train", "test"))
        mmnl("prepare", "transactions", export, "--pool-stores", "--category", "SOFT DRINKS", "-q", "-o", log)
        mmnl("split", log, "--by", "time", "--train", train, "--test", test, "-q")
        cells = side_by_side(folder, "fit", train, "--feature", "log(price)", repeats=2)
        scores = [mmnl_cli.evaluate(folder / f"{name}.parquet", test) for name in ("old", "new")]
    row = "Complete Journey, soft drinks", *cells, *(f"{score['log_loss']:.4f}" for score in scores)
    table("The default fit of a till log", f"log | {COSTS} | old held-out loss | new held-out loss", [row])


def shop():
    def rows(export, folder):
        programs = {"old": os.environ["OLD_MMNL"], "new": MMNL}
        steps = {name: whole_shop.commands(export, folder / name) for name in programs}
        for name in programs:
            (folder / name).mkdir()
        seconds, gigabytes = np.zeros((2, len(programs)))
        for step in steps["new"]:
            runs = [run(program, *steps[name][step]) for name, program in programs.items()]
            of_step = [one.seconds for one in runs], [one.gigabytes for one in runs]
            seconds, gigabytes = seconds + of_step[0], np.maximum(gigabytes, of_step[1])
            yield f"`{step}`", *costs(*of_step)
        yield "all three", *costs(seconds, gigabytes)

    with scratch() as folder:
        if export := whole_shop.find_export(folder):
            table("A whole shop", f"Ta Feng | {COSTS}", rows(export, folder))


if __name__ == "__main__":
    if "OLD_MMNL" not in os.environ:
        sys.exit("Set OLD_MMNL to the `mmnl` of an earlier release, from 1.1.0 on.")
    main(commands, till, shop)
