"""How each kind of column becomes terms, against worked answers and dense arithmetic."""

import datetime

import numpy as np
import polars as pl
import pytest

from mmnl_cli.errors import DataError
from mmnl_cli.model import attributes
from mmnl_cli.model.attribute_effects import Encoding
from mmnl_cli.model.attribute_table import read_attribute_tables


def table_of(columns, named=()):
    frame = pl.DataFrame(columns, strict=False)
    return read_attribute_tables(frame.with_row_index("item"), None, named)[0]


def encoded(named=(), **columns):
    table = table_of(columns, named)
    return Encoding.of(table, table.ids), table


def dense(encoding, table, ids=None):
    return encoding.design(table, table.ids if ids is None else ids).times(np.eye(len(encoding)))


def slope_at(encoding, *values):
    return encoding.design_of_values("x", values).times(np.eye(len(encoding)))[:, -1]


@pytest.mark.parametrize(
    ("cells", "terms"),
    [
        (["Canon", " canon", "Canon", "Sony", "fuji  film", "fuji film"], ["=Canon", "=fuji  film", "=Sony"]),
        (["red", "blue"] * 3, ["=red"]),
        (["yes", "no", "Y", "0", "yes"], ["=yes"]),
        ([True, False] * 2, ["=true"]),
        ([1, 0, 0, 1], ["=1"]),
        (["x", None, None], ["=x"]),
        (["x", "y"] * 2, ["=y"]),
        (["yes", "no", None, "NA"], ["=no", "=yes", "=(blank)"]),
        (["none", "nuts", None] * 2, ["=none", "=nuts", "=(blank)"]),
        (["a|b", "b", "c| A", None, "a"], ["=a", "=b", "=c"]),
        ([["a", "b"], ["b"], [], None, ["a", "a"]], ["=a", "=b"]),
        (["['a', 'b']", "['b']", "[]", "['a']"], ["=a", "=b"]),
        (["a, b", "b", "a", "b, c", "a, b, c"], ["=a", "=b", "=c"]),
        (["Oslo, NO", "Paris, FR", "Paris, TX"] * 2, ["=Oslo, NO", "=Paris, FR", "=Paris, TX"]),
        ([1.5, 2.25, 7.0, 3.0], [""]),
        ([10, 2, 30] * 2, ["=2", "=10", "=30", ""]),
        ([5, 9] * 3, [""]),
        ([1.5, 2.5, float("nan"), 4.0, None], ["=(blank)", ""]),
        (["1.5", "2", "3", "4", "5", "6", "7", "8", "ask", "Ask"], ["=Ask", ""]),
        (["1 day", "2 days", "10 days"] * 2, ["=1 day", "=2 days", "=10 days", ""]),
        (["$5 each", "$6 each", "$9 each"], [""]),
        (["500g", "1kg", "2kg", "250g"] * 2, ["=1kg", "=250g", "=2kg", "=500g"]),
        (["18-24", "25-34", "35+"] * 2, ["=18-24", "=25-34", "=35+"]),
        (["٣", "٤"] * 2, ["=٤"]),
        (["007", "7", "12"] * 2, ["=007", "=12", "=7"]),
        ([datetime.date(2020, month, 1) for month in (1, 2, 5)], [""]),
        (["13/01/2020", "14/02/2021", "01/03/2019"], [""]),
    ],
)
def test_the_terms_of_each_kind_of_column(cells, terms):
    encoding, table = encoded(x=cells)
    assert encoding.ids.to_list() == [f"x{term}" for term in terms]
    np.testing.assert_allclose(dense(encoding, table).mean(axis=0), 0, atol=1e-9)


def test_the_design_is_centred_and_what_is_unknown_is_zero():
    encoding, table = encoded(brand=["a", "a", "b", "c"], size=[1.0, 1.0, 3.0, 3.0])
    assert encoding.groups.tolist() == [0, 0, 0, 1]
    np.testing.assert_allclose(
        dense(encoding, table, pl.Series(["2", "absent", "0"])),
        [[-0.5, 0.75, -0.25, 0.5], [0, 0, 0, 0], [0.5, -0.25, -0.25, -0.5]],
    )
    new = table_of({"brand": ["new", None, "B"], "size": [2.5, 1.0, None]})
    np.testing.assert_allclose(
        dense(encoding, new), [[0, 0, 0, 0.25], [0, 0, 0, -0.5], [-0.5, 0.75, -0.25, 0]]
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_products_are_those_of_the_dense_matrix(dtype):
    rng = np.random.default_rng(0)
    brands = rng.choice(list("abcd"), 60)
    tags = rng.random((60, 3)) < 0.4
    sizes = rng.random(60)
    table = table_of(
        {"brand": brands, "tags": [np.array(list("pqr"))[row].tolist() for row in tags], "size": sizes}
    )
    ids = pl.concat([table.ids, pl.Series(["absent"])])
    design = Encoding.of(table, ids).design(table, ids)
    plain = np.column_stack([brands[:, None] == list("abcd"), tags, sizes / (2 * sizes.std())])
    matrix = np.vstack([plain - plain.mean(axis=0), np.zeros(8)])
    of_terms = rng.normal(size=(8, 3)).astype(dtype)
    of_ids = rng.normal(size=(61, 3)).astype(dtype)
    for result, expected in [
        (design.times(of_terms), matrix @ of_terms),
        (design.times(of_terms[:, 0]), matrix @ of_terms[:, 0]),
        (design.transposed_times(of_ids), matrix.T @ of_ids),
        (design.squared_times(of_terms), matrix**2 @ of_terms),
        (design.squared_transposed_times(of_ids), (matrix**2).T @ of_ids),
    ]:
        assert result.dtype == dtype
        np.testing.assert_allclose(result, expected, atol=2e-5)


def test_only_the_logs_ids_make_terms():
    table = table_of({"brand": ["a", "b", "c", "a", "d"], "organic": ["no", "no", "no", "no", "yes"]})
    assert Encoding.of(table, table.ids[:4]).ids.to_list() == ["brand=a", "brand=b", "brand=c"]


def test_a_blank_or_x_flag_reads_other_words_later():
    encoding, _ = encoded(x=["x", None, None, None])
    np.testing.assert_allclose(slope_at(encoding, "TRUE", "no", None), [0.75, -0.25, -0.25])


def test_a_new_number_is_on_the_slope_unless_its_unit_is_another():
    encoding, _ = encoded(x=["50g", "60g", "70g"] * 2)
    step = 10 / (2 * np.std([50, 60, 70]))
    np.testing.assert_allclose(slope_at(encoding, "65 G", "55", "1kg"), [step / 2, -step / 2, 0])


def test_an_outlier_does_not_flatten_the_slope_and_a_far_value_is_held():
    encoding, _ = encoded(x=[*np.linspace(-1, 1, 200), 1e9])
    low, high, far = slope_at(encoding, "-1", "1", "-1e6")
    assert high - low == pytest.approx(2 / (2 * np.sqrt(1 / 3)), rel=0.15)
    assert -4 < far < low


def test_a_rare_number_among_equal_ones_makes_no_huge_term():
    encoding, _ = encoded(x=[0] * 5000 + [10])
    assert slope_at(encoding, "10") == pytest.approx(4)


def test_a_long_tail_is_taken_by_ratios():
    encoding, _ = encoded(x=np.random.default_rng(0).lognormal(2, 1.2, 300))
    assert encoding.ids.to_list() == ["log(x)"]
    assert np.diff(slope_at(encoding, "1", "10", "100"), 2) == pytest.approx(0)


def test_numbers_that_may_be_codes_are_never_only_a_slope():
    codes = np.arange(300) % 30 + 100
    encoding, _ = encoded(x=codes, BrandID=codes, postcode=codes * 100, price=codes)
    assert [len(attribute.levels_with_terms) for attribute in encoding.attributes] == [30, 30, 30, 0]
    assert [bool(attribute.slope) for attribute in encoding.attributes] == [True, False, False, True]


def test_names_are_labels_and_not_attributes():
    count = range(30)
    encoding, table = encoded(
        url=[f"https://shop.example/{'a' * n}" for n in count],
        code=[f"SKU{n}" for n in count],
        description=[f"A tea of {'very ' * n}good taste" for n in count],
        title=[f"Tea {'i' * (n % 20)}|tin" for n in count],
        weight=[f"{n + 10} g" for n in count],
    )
    assert encoding.ids.to_list() == ["weight"]
    assert table.label_column == "title"


def test_a_small_table_keeps_levels_of_one_id_and_a_large_one_does_not():
    small, _ = encoded(x=["a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "j"])
    assert len(small) == 10
    large, _ = encoded(x=[*["a", "b", "c"] * 40, *("z" * n for n in range(1, 60))])
    assert large.ids.to_list() == ["x=a", "x=b", "x=c"]


def test_a_column_that_is_named_is_an_attribute_even_if_unique():
    encoding, table = encoded(["Brand"], brand=["a", "b", "c"], size=[1, 2, 3], name=["Al", "Bo", "Cy"])
    assert encoding.ids.to_list() == ["brand=a", "brand=b", "brand=c"]
    assert table.labels.to_list() == ["Al", "Bo", "Cy"]


def test_the_limit_on_levels_keeps_the_commonest(monkeypatch, caplog):
    monkeypatch.setattr(attributes, "MOST_LEVELS", 3)
    encoding, _ = encoded(x=list("abbcccddddeeeee"))
    assert encoding.ids.to_list() == ["x=c", "x=d", "x=e"]
    assert "'x' has 5 levels, and the limit is 3" in caplog.text


def test_a_table_with_no_usable_column_is_refused():
    with pytest.raises(DataError, match="no usable attribute: in 'name', 'shop' and 'empty'"):
        encoded(name=["Al", "Bo", "Cy"], shop=["a"] * 3, empty=[None] * 3)
