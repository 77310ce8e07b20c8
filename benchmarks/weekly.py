"""Forecast a real chain's last 26 weeks of juice sales, at the prices and promotions that ran."""

from collections.abc import Iterator

import numpy as np
import polars as pl
from harness import main, real_data, scratch, table
from scipy.optimize import minimize

import mmnl_cli

FITS = {"`fit`": {}, "`fit --plain`": {"plain": True}}
PROMOTIONS = ["deal", "advert"]
RISE = 1.01  # of all prices, for the category's elasticity


def error(forecast: np.ndarray, test: pl.DataFrame) -> float:
    """Σ |forecast − sold| / Σ sold."""
    return float(np.abs(forecast - test["units"].to_numpy()).sum() / test["units"].sum())


def elasticity(before: float, after: float) -> str:
    return f"{np.log(after / before) / np.log(RISE):.2f}".replace("-", "−")


def by_mmnl(train: pl.DataFrame, test: pl.DataFrame, **settings: bool) -> tuple[str, str]:
    with scratch() as folder:
        log = mmnl_cli.prepare("sales", train, features=PROMOTIONS, revenues=folder / "revenues.csv")
        revenues = pl.read_csv(folder / "revenues.csv")
    model = mmnl_cli.fit(log, features=["log(price)", "price", *PROMOTIONS], **settings)

    weeks = test.group_by(type="store", time="week", maintain_order=True)
    shelves = weeks.agg("price", *PROMOTIONS, assortment="item")
    rows = mmnl_cli.predict(model, shelves, per="week")
    shelf = rows["observation"] - rows["observation"].min()
    rows = rows.select("item", forecast="units", store=shelves["type"][shelf], week=shelves["time"][shelf])
    forecast = test.join(rows, ["store", "week", "item"], "left", maintain_order="left")["forecast"]

    dearer = dict(zip(revenues["item"], RISE * revenues["price"], strict=True))
    change = mmnl_cli.whatif(model, revenues, prices=dearer, per="week").drop_nulls("item")
    units = change["units_before"].sum(), change["units_after"].sum()
    return f"{error(forecast.to_numpy(), test):.3f}", elasticity(*units)


def recent_mean(train: pl.DataFrame, test: pl.DataFrame, weeks: int) -> np.ndarray:
    """Each store's mean units of each item, in its last weeks."""
    means = train.sort("week").group_by("store", "item").agg(mean=pl.col("units").tail(weeks).mean())
    return test.join(means, ["store", "item"], "left", maintain_order="left")["mean"].to_numpy()


def poisson_forecasts(train: pl.DataFrame, test: pl.DataFrame, with_rivals: bool) -> np.ndarray:
    """(2, test rows) by a regression for each item, with a level for each store: as they ran, and dearer."""
    both = pl.concat([train, test]).with_columns(pl.col("price").log())
    prices = both.pivot("item", index=["store", "week"], values="price")
    both = both.join(prices, ["store", "week"], "left", maintain_order="left")
    stores = both["store"].rank("dense").to_numpy() - 1
    is_test = np.arange(len(both)) >= len(train)
    forecasts = np.zeros((2, len(both)))
    for item in both["item"].unique():
        price_columns = prices.columns[2:] if with_rivals else [item]
        design = both.select(*price_columns, *PROMOTIONS).to_numpy()
        rows = (both["item"] == item).to_numpy()
        known = rows & ~is_test
        slopes, levels = poisson_regression(design[known], stores[known], both["units"].to_numpy()[known])
        forecasts[:, rows] = levels[stores[rows]] * np.exp(design[rows] @ slopes)
        forecasts[1, rows] *= RISE ** slopes[: len(price_columns)].sum()
    return forecasts[:, is_test]


def poisson_regression(design: np.ndarray, stores: np.ndarray, units: np.ndarray) -> tuple[np.ndarray, ...]:
    """The slopes, and each store's multiplier, which has a closed form for given slopes."""

    def levels(slopes: np.ndarray) -> np.ndarray:
        return np.bincount(stores, units) / np.bincount(stores, np.exp(design @ slopes))

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        means = levels(slopes)[stores] * np.exp(design @ slopes)
        return -units @ np.log(means) / units.sum(), (means - units) @ design / units.sum()

    slopes = minimize(loss, np.zeros(design.shape[1]), jac=True, tol=1e-7).x
    return slopes, levels(slopes)


def forecasts(train: pl.DataFrame, test: pl.DataFrame) -> Iterator[tuple[str, ...]]:
    errors = {weeks: error(recent_mean(train, test, weeks), test) for weeks in (1, 2, 4, 8, 13, 26, 52, 104)}
    weeks = min(errors, key=errors.get)
    yield f"the recent mean, over the best number of weeks ({weeks})", f"{errors[weeks]:.3f}", ""
    for prices, with_rivals in {"its own price": False, "all prices": True}.items():
        forecast, dearer = poisson_forecasts(train, test, with_rivals)
        scores = f"{error(forecast, test):.3f}", elasticity(forecast.sum(), dearer.sum())
        yield f"a Poisson regression for each item, on {prices}", *scores
    for name, settings in FITS.items():
        yield name, *by_mmnl(train, test, **settings)


def juice() -> None:
    folder = real_data() / "weekly"
    train, test = (pl.read_parquet(folder / f"juice.{part}.parquet") for part in ("train", "test"))
    header = "forecast of juice | error | the category's elasticity"
    table("The last 26 weeks", header, forecasts(train, test))


if __name__ == "__main__":
    main(juice)
