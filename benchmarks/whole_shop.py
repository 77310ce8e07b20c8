"""Time the three commands from all of Ta Feng's till lines to a plan, and score two parts of the shop.

The export, tafeng.csv, is looked for in the folder MMNL_TILL_DATA. docs/whole-shop.md says where it is from.
The losses need the logs tafeng_within, tafeng_shop and tafeng_lines.train beside it, and are else left out.
"""

import os
from pathlib import Path

import polars as pl
from harness import QUICK, main, mmnl, real_data, scaled, scratch, table

import mmnl_cli

COLUMNS = (
    *("--type-col", "CUSTOMER_ID", "--item-col", "PRODUCT_ID", "--time-col", "TRANSACTION_DT"),
    *("--category-col", "PRODUCT_SUBCLASS", "--quantity-col", "AMOUNT"),
    *("--amount-col", "SALES_PRICE", "--cost-col", "ASSET"),
)
PREPARE = "--by-category", "--no-purchase-sample", 4, "-q"
FIT = "--feature", "log(price)", "--history", "--by-category", "-q"


def commands(export: Path, folder: Path) -> dict[str, tuple]:
    """The arguments of each step, which reads what those before it have left in the folder."""
    log, model, revenues = folder / "log.parquet", folder / "model.parquet", folder / "revenues.csv"
    plan = "--revenues", revenues, "--one-for-all", "--details", "-q", "-o", folder / "plan.csv"
    return {
        "prepare": ("prepare", "transactions", export, *COLUMNS, *PREPARE, "--revenues", revenues, "-o", log),
        "fit": ("fit", log, *FIT, "-o", model),
        "recommend --total-size 8000": ("recommend", model, *plan, "--total-size", scaled(8000)),
    }


def find_export(folder: Path) -> Path | None:
    """Ta Feng's lines, or with --quick a hundredth of its categories."""
    export = Path(os.environ.get("MMNL_TILL_DATA") or real_data()) / "tafeng.csv"
    if not export.is_file():
        print(f"\nThe whole shop is left out: there is no {export}. Set MMNL_TILL_DATA to its folder.")
        return None
    if not QUICK:
        return export
    lines = pl.read_csv(export, infer_schema=False)
    categories = lines["PRODUCT_SUBCLASS"].unique().sort()[::100]
    lines.filter(pl.col("PRODUCT_SUBCLASS").is_in(categories.implode())).write_csv(folder / "part.csv")
    return folder / "part.csv"


def timings(export: Path, folder: Path):
    for name, arguments in commands(export, folder).items():
        done = mmnl(*arguments)
        yield f"`{name}`", f"{done.seconds:.0f}", f"{done.cpu_seconds:.0f}", f"{done.gigabytes:.2f}"


def losses(data: Path, folder: Path):
    train, test = data / "tafeng_within.train.parquet", data / "tafeng_within.test.parquet"
    if train.exists() and test.exists():
        yield "which item, in 40 categories", *scored(train, test, folder)

    lines, test = data / "tafeng_lines.train.parquet", data / "tafeng_shop.test.parquet"
    if lines.exists() and test.exists():
        categories = pl.read_parquet(test, columns=["category"])["category"].unique().sort()
        chosen = [f"--category={category}" for category in categories]
        train = folder / "train.parquet"
        mmnl("prepare", "transactions", lines, *chosen, *PREPARE, "--drop-own-sales", "-o", train)
        yield "whether and which, in 12 categories", *scored(train, test, folder)


def scored(train: Path, test: Path, folder: Path) -> tuple[str, str, str]:
    """The training rows, the seconds of their fit, and its log loss on the test rows."""
    model = folder / "part.parquet"
    fit = mmnl("fit", train, *FIT, "-o", model)
    scores = mmnl_cli.evaluate(model, test)
    rows = pl.scan_parquet(train).select(pl.len()).collect().item()
    return f"{rows:,}", f"{fit.seconds:.0f}", f"{scores['log_loss']:.4f}"


def times() -> None:
    with scratch() as folder:
        if export := find_export(folder):
            table("A whole shop", "command | seconds | CPU seconds | GB", timings(export, folder))


def forecasts() -> None:
    with scratch() as folder:
        if export := find_export(folder):
            header = "choice | training rows | seconds to fit | held-out log loss"
            table("Later weeks", header, losses(export.parent, folder))


if __name__ == "__main__":
    main(times, forecasts)
