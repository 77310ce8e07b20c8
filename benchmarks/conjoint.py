"""Compare `mmnl fit` with hierarchical Bayes on conjoint surveys: held-out log loss, and time.

A survey is NAME.train.parquet, NAME.test.parquet, NAME.items.csv and perhaps NAME.types.csv. Any list column
of the log besides `assortment` is a feature. The peer is `rhierMnlRwMixture` of R's bayesm (Debian's
r-cran-bayesm), with a dummy for each level, the features, and one normal component. It does not get the table
of types. Its time is that of the sampler alone, on the one processor that it can use, while `mmnl` is timed
whole, from start-up to the model on disk.
"""

import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import polars.selectors as cs
from harness import cases, main, mmnl, real_data, run, scaled, scratch, table

import mmnl_cli

PEER = Path(__file__).parent / "peers" / "hierarchical_bayes.R"
DRAWS = scaled(20_000)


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


def fit_bayesm(survey: Survey, folder: Path) -> tuple[float, float]:
    """The sampler's seconds, and the held-out log loss."""
    rows = options(survey)
    train, test = folder / "train.csv", folder / "test.csv"
    rows.filter(held_out=False).drop("held_out").write_csv(train)
    rows.filter(held_out=True).drop("held_out").write_csv(test)
    seconds, loss = run("Rscript", PEER, train, test, DRAWS).output.split()
    return float(seconds), float(loss)


def compare(survey: Survey) -> tuple[str, ...]:
    """Fit a survey with both tools, and return its row of the table."""
    flags = ["--item-attributes", survey.file("items.csv")]
    if survey.file("types.csv").exists():
        flags += ["--type-attributes", survey.file("types.csv")]
    for feature in survey.features:
        flags += ["--feature", feature]
    with scratch() as folder:
        model = folder / "model.parquet"
        fit = "fit", survey.file("train.parquet"), *flags, "-o", model
        ours = mmnl(*fit, repeats=2)  # the first may have to compile
        loss = mmnl_cli.evaluate(model, survey.file("test.parquet"))["log_loss"]
        mmnl(*fit, "--rank", 15)  # which rules out MCMC
        mean_field_loss = mmnl_cli.evaluate(model, survey.file("test.parquet"))["log_loss"]
        peer_seconds, peer_loss = fit_bayesm(survey, folder)
    losses = (f"{each:.4f}" for each in (peer_loss, loss, mean_field_loss))
    times = f"{peer_seconds:.0f}", f"{ours.seconds:.1f}", f"{ours.cpu_seconds:.1f}"
    return f"`{survey.name}`", *losses, *times


def surveys() -> None:
    if not shutil.which("Rscript"):
        sys.exit("This needs R and its package bayesm. On Debian: apt-get install r-cran-bayesm")
    folder = real_data() / "conjoint"
    names = sorted(path.name.removesuffix(".items.csv") for path in folder.glob("*.items.csv"))
    header = (
        "survey | bayesm | mmnl | mmnl without MCMC | bayesm, seconds | mmnl, seconds | mmnl, CPU seconds"
    )
    table("Held-out log loss beside bayesm", header, (compare(Survey(folder, name)) for name in cases(names)))


if __name__ == "__main__":
    main(surveys)
