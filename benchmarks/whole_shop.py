"""Take Ta Feng's till lines, and ten times as many, to a plan, and score two parts of the shop.

The export, tafeng.csv, is looked for in the folder MMNL_TILL_DATA. docs/whole-shop.md says where it is from.
The losses need the logs tafeng_within, tafeng_shop and tafeng_lines.train beside it, and are else left out.
"""

import os
import re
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
COPIES = 10
GROWTH = "shop, seconds | chain, seconds | ratio | shop, GB | chain, GB"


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


def write_chain(export: Path, path: Path) -> None:
    """Write an export in which each customer comes `COPIES` times, under other ids."""
    lines = pl.scan_csv(export, infer_schema=False)
    copies = [lines.with_columns(pl.col("CUSTOMER_ID") + f"-{copy}") for copy in range(COPIES)]
    pl.concat(copies).sink_csv(path)


def review(export: Path, folder: Path) -> dict[str, tuple]:
    return {"review": ("review", export, *COLUMNS, "-q", "-o", folder / "review.html")}


def growth_rows(steps_of, export: Path, folder: Path):
    """Time each step for the shop and then for the chain, whose files stay in the folder."""
    (folder / "shop").mkdir()
    write_chain(export, folder / "chain.csv")
    of_shop, of_chain = steps_of(export, folder / "shop"), steps_of(folder / "chain.csv", folder)
    for name in of_shop:
        shop, chain = mmnl(*of_shop[name]), mmnl(*of_chain[name])
        times = f"{shop.seconds:.0f}", f"{chain.seconds:.0f}", f"{chain.seconds / shop.seconds:.1f}×"
        yield f"`{name}`", *times, f"{shop.gigabytes:.1f}", f"{chain.gigabytes:.1f}"


def peak_gigabytes() -> float:
    """This process's peak resident memory. `getrusage` would count that of its parent too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def cluster_rows(folder: Path):
    """Fit the log in the folder on two workers, and compare the model with the one that is there."""
    from distributed import LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, cluster.get_client() as client:
        address = "--scheduler", cluster.scheduler_address
        done = mmnl("fit", folder / "log.parquet", *FIT, *address, "-o", folder / "cluster.parquet")
        workers = " and ".join(f"{peak:.1f}" for peak in client.run(peak_gigabytes).values())
    local, shared = (
        mmnl_cli.Model.load(folder / f"{name}.parquet").info["statistics"] for name in ("model", "cluster")
    )
    costs = f"{done.seconds:.0f}", workers, f"{done.gigabytes:.1f}"
    yield f"{shared['offers']:,}", *costs, f"{shared['log_loss']:.5f}", f"{local['log_loss']:.5f}"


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


def growth() -> None:
    with scratch() as folder:
        if export := find_export(folder):
            table("Ten times the lines", f"command | {GROWTH}", growth_rows(commands, export, folder))
            header = "offers | seconds | GB, each worker | GB, client | log loss | on one machine"
            table("The chain on Dask", header, cluster_rows(folder))


def review_growth() -> None:
    with scratch() as folder:
        if export := find_export(folder):
            table("Ten times the lines", f"in one step | {GROWTH}", growth_rows(review, export, folder))


def forecasts() -> None:
    with scratch() as folder:
        if export := find_export(folder):
            header = "choice | training rows | seconds to fit | held-out log loss"
            table("Later weeks", header, losses(export.parent, folder))


if __name__ == "__main__":
    main(growth, review_growth, forecasts)
