"""Whole commands beside those of release 1.0.0, which `make bench` installs and names in OLD_MMNL."""

import json
import os
import sys

import polars as pl
from harness import MMNL, ROOT, mmnl, real_data, run, scratch, sections, simulate, table, till_data
from prepare import write_till_lines
from recommend import DEMANDS, write_market
from recommend import simulate as simulate_market

GROCERY = (
    *("--type-col", "household_id", "--item-col", "product_id", "--time-col", "transaction_timestamp"),
    *("--category-col", "product_category", "--amount-col", "sales_value", "--pool-stores"),
)
OWN_MODEL = object()  # among arguments: the model that the same program has fitted


def programs():
    """The old command and the new one."""
    if "OLD_MMNL" not in os.environ:
        sys.exit("Set OLD_MMNL to the path of release 1.0.0's command.")
    return (os.environ["OLD_MMNL"],), MMNL


def side_by_side(arguments, repeats):
    """The quickest run of each program, taking turns. `arguments` makes them from the program's number."""
    turns = [
        [run(*program, *arguments(number), "-q") for number, program in enumerate(programs())]
        for _ in range(repeats)
    ]
    return [min(runs, key=lambda each: each.seconds) for runs in zip(*turns, strict=True)]


def compared(old, new):
    seconds = f"{old.seconds:.2f}", f"{new.seconds:.2f}", f"{old.seconds / new.seconds:.2f}×"
    return *seconds, f"{old.gigabytes:.2f}", f"{new.gigabytes:.2f}"


HEADER = "1.0.0, seconds", "now", "speed-up", "1.0.0, GB", "now"


def till_logs(folder):
    """The name and the training and test files of each."""
    parts = [till_data() / f"tafeng_within.{part}.parquet" for part in ("train", "test")]
    if all(path.exists() for path in parts):
        yield "Ta Feng, 40 categories", *parts
    log, train, test = (folder / f"grocery.{part}.parquet" for part in ("all", "train", "test"))
    export = real_data() / "exports" / "grocery_transactions.csv.gz"
    mmnl("prepare", "transactions", export, *GROCERY, "--category", "SOFT DRINKS", "-q", "-o", log)
    mmnl("split", log, "--by", "time", "--train", train, "--test", test, "-q")
    yield "Complete Journey, soft drinks", train, test


def till():
    def with_logarithm(path, copy):  # 1.0.0 has no log(price)
        logarithms = pl.col("price").list.eval(pl.element().log())
        pl.read_parquet(path).with_columns(log_price=logarithms).drop("price").write_parquet(copy)
        return copy

    def row(folder, name, train, test):
        train = with_logarithm(train, folder / "train.parquet")
        test = with_logarithm(test, folder / "test.parquet")
        models = own_model(folder, 0), own_model(folder, 1)
        fits = side_by_side(lambda number: ("fit", train, "--feature", "log_price", "-o", models[number]), 2)
        scores = (mmnl("evaluate", model, test, "--format", "json", "-q").output for model in models)
        return name, *compared(*fits), *(f"{json.loads(each)['log_loss']:.4f}" for each in scores)

    with scratch() as folder:
        header = "log", *HEADER, "1.0.0, held-out loss", "now"
        rows = (row(folder, *log) for log in till_logs(folder))
        table("The default fit of till logs with prices", header, rows)


def own_model(folder, number):
    return folder / f"model{number}.parquet"


def fit_own_models(folder, *arguments):
    side_by_side(lambda number: (*arguments, "-o", own_model(folder, number)), repeats=1)


def recommend_in_market(folder, types, items):
    return write_market(folder, *simulate_market(types, items, 8, **DEMANDS["weak demand"]))


def command_row(folder, name, arguments, repeats):
    def of_program(number):
        own = (own_model(folder, number) if each is OWN_MODEL else each for each in arguments)
        return *own, "-o", folder / "out.parquet"

    return name, *compared(*side_by_side(of_program, repeats))


def commands():
    def lines(folder):
        """The name, the arguments without the output, and the number of runs."""
        samples = ROOT / "sample_data"
        fit = "fit", samples / "visits.csv", "--feature", "price"
        fit_own_models(folder, *fit)
        yield "sample shop: `fit`", fit, 15
        plan = "--revenues", samples / "revenues.csv", "--max-size", 3
        yield "sample shop: `recommend`", ("recommend", OWN_MODEL, *plan), 15

        log = simulate(folder / "log.parquet", 4000, 4000, 2, 10**6)
        for flags in "--method auto", "--method nuclear", "--method pooled":
            yield f"a million rows: `fit {flags}`", ("fit", log, *flags.split()), 3
        fit_own_models(folder, "fit", log)
        yield "a million rows: `evaluate`", ("evaluate", OWN_MODEL, log), 5
        yield "a million rows: `predict`", ("predict", OWN_MODEL, log), 3

        yield "100,000 types: `recommend`", recommend_in_market(folder, 100_000, 10_000), 3

        write_till_lines(folder / "till.csv", 10**6)
        prepare = "prepare", "transactions", folder / "till.csv", "--category", "C0", "--no-purchase"
        yield "a million till lines: `prepare`", prepare, 3

    with scratch() as folder:
        table("Simulated logs", ("command", *HEADER), (command_row(folder, *line) for line in lines(folder)))


def large():
    def lines(folder):
        log = simulate(folder / "log.parquet", 50_000, 20_000, 8, 10**7)
        yield "100 million offers: `fit`", ("fit", log), 1
        yield "100 million offers: `fit --memory-limit 1GB`", ("fit", log, "--memory-limit", "1GB"), 1
        yield "a million types: `recommend`", recommend_in_market(folder, 10**6, 10_000), 1

    with scratch() as folder:
        table(
            "Large inputs", ("large input", *HEADER), (command_row(folder, *line) for line in lines(folder))
        )


if __name__ == "__main__":
    sections(till=till, commands=commands, large=large)
