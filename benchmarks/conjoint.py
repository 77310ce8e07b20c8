"""Compare `mmnl fit` with hierarchical Bayes on conjoint surveys: held-out log loss, and time.

    python benchmarks/conjoint.py [NAME...] [--folder FOLDER] [--draws 20000]

A survey is NAME.train.parquet, NAME.test.parquet, NAME.items.csv and perhaps NAME.types.csv. Any list column
of the log besides `assortment` is a feature. The peer is `rhierMnlRwMixture` of R's bayesm (Debian's
r-cran-bayesm), with a dummy for each level, the features, and one normal component. It does not get the table
of types. Its time is that of the sampler alone, on the one processor that it can use, while `mmnl` is timed
whole, from start-up to the model on disk.
"""

import argparse
import json
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import polars.selectors as cs
from harness import mmnl, real_data, run, scratch, table

PEER = Path(__file__).parent / "peers" / "hierarchical_bayes.R"
HEADER = (
    "survey",
    "bayesm's log loss",
    "mmnl's",
    "difference",
    "mmnl without its chain",
    "bayesm's time",
    "mmnl's",
    "mmnl's processor time",
    "bayesm / mmnl",
)


@dataclass(frozen=True)
class Survey:
    folder: Path
    name: str

    def file(self, suffix: str) -> Path:
        return self.folder / f"{self.name}.{suffix}"

    @property
    def features(self) -> list[str]:
        schema = pl.read_parquet_schema(self.file("train.parquet"))
        return [name for name, dtype in schema.items() if dtype == pl.List and name != "assortment"]


def options(survey: Survey) -> pl.DataFrame:
    """A row for each option of each task, in training and test, with the design that bayesm gets."""
    parts = [pl.read_parquet(survey.file(f"{part}.parquet")) for part in ("train", "test")]
    tasks = pl.concat(parts).with_row_index("task")
    tasks = tasks.with_columns(
        held_out=pl.col("task") >= len(parts[0]), respondent=pl.col("type").rank("dense")
    )
    if tasks["assortment"].list.len().n_unique() > 1:
        sys.exit(f"bayesm needs tasks of one size, which {survey.name} does not have.")

    items = pl.read_csv(survey.file("items.csv"), infer_schema=False)
    dummies = items.drop("item").to_dummies(drop_first=True)
    dummies.columns = [f"x_level_{number}" for number in range(dummies.width)]
    # bayesm's prior is the same for every coefficient, and suits a feature whose standard deviation is 1.
    features = {
        f"x_feature_{number}": (pl.col(name) - pl.col(name).mean()) / pl.col(name).std()
        for number, name in enumerate(survey.features)
    }
    keys = "held_out", "respondent", "task"
    offers = (
        tasks.explode("assortment", *survey.features)
        .select(
            *keys, item="assortment", chosen=pl.col("assortment").eq_missing(pl.col("choice")), **features
        )
        .join(dummies.with_columns(items["item"]), on="item", how="left", maintain_order="left")
    )
    if tasks["choice"].has_nulls():
        no_purchases = tasks.select(*keys, chosen=pl.col("choice").is_null(), x_no_purchase=1)
        offers = pl.concat([offers, no_purchases], how="diagonal")
    in_order = offers.sort("task", maintain_order=True)
    return in_order.select(*keys, pl.col("chosen").cast(int), cs.starts_with("x_").fill_null(0))


def fit_bayesm(survey: Survey, draws: int, folder: Path) -> tuple[float, float]:
    """The sampler's seconds, and the held-out log loss."""
    rows = options(survey)
    train, test = folder / "train.csv", folder / "test.csv"
    rows.filter(held_out=False).drop("held_out").write_csv(train)
    rows.filter(held_out=True).drop("held_out").write_csv(test)
    seconds, loss = run("Rscript", PEER, train, test, draws).output.split()
    return float(seconds), float(loss)


def compare(survey: Survey, draws: int) -> tuple[str, ...]:
    """One row of the table."""
    flags = ["--item-attributes", survey.file("items.csv")]
    if survey.file("types.csv").exists():
        flags += ["--type-attributes", survey.file("types.csv")]
    for feature in survey.features:
        flags += ["--feature", feature]
    with scratch() as folder:
        model = folder / "model.parquet"
        # The first of the two runs may have to compile.
        ours = mmnl("fit", survey.file("train.parquet"), *flags, "-o", model, repeats=2)
        scores = mmnl("evaluate", model, survey.file("test.parquet"), "--format", "json")
        mmnl("fit", survey.file("train.parquet"), *flags, "--rank", 15, "-o", model)
        by_rounds = mmnl("evaluate", model, survey.file("test.parquet"), "--format", "json")
        peer_seconds, peer_loss = fit_bayesm(survey, draws, folder)
    loss = json.loads(scores.output)["log_loss"]
    return (
        survey.name,
        f"{peer_loss:.4f}",
        f"{loss:.4f}",
        f"{loss / peer_loss - 1:+.1%}",
        f"{json.loads(by_rounds.output)['log_loss']:.4f}",
        f"{peer_seconds:.0f} s",
        f"{ours.seconds:.1f} s",
        f"{ours.processor_seconds:.1f} s",
        f"{peer_seconds / ours.seconds:.0f}×",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the surveys to run (default: all)")
    parser.add_argument("--folder", type=Path, help="where they are (default: conjoint/ in MMNL_DATA)")
    parser.add_argument("--draws", type=int, default=20_000, help="the length of bayesm's chain")
    arguments = parser.parse_args()
    if not shutil.which("Rscript"):
        sys.exit("This needs R and its package bayesm. On Debian: apt-get install r-cran-bayesm")

    folder = arguments.folder or real_data() / "conjoint"
    found = sorted(path.name.removesuffix(".items.csv") for path in folder.glob("*.items.csv"))
    rows = (compare(Survey(folder, name), arguments.draws) for name in arguments.names or found)
    table(f"Conjoint surveys, beside bayesm with {arguments.draws:,} draws", HEADER, rows)


if __name__ == "__main__":
    main()
