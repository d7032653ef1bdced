"""Whatever type a library stores a column in, the fit is the same and can be saved."""

import io
from decimal import Decimal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

from factorimpute import InputError, datasets, proxy_event_study

from ..plain import fimp

DATA = datasets.simulate_panel(36, 6, seed=1)[["id", "time", "y", "treat", "first_treated"]]
DATA = DATA.assign(
    y=(3 * DATA["y"] + 60).round().astype(int),
    x=np.random.default_rng(0).integers(1, 9, len(DATA)),
    state=DATA["id"] % 12,
    first_treated=DATA["first_treated"].where(DATA["first_treated"].between(1, 6), 99).astype(int),
)
LABELS, ALL = ["id", "state"], ["id", "time", "y", "treat", "x", "state"]


def twfe(data, formula="y ~ treat + x", **options):
    return fimp(formula, data, method="twfe", **options)


def proxy(data, **options):
    return proxy_event_study("y ~ treat + x", data, **options)


def assert_same(fit, expected):
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-9, atol=1e-11)
    np.testing.assert_allclose(fit.bse, expected.bse, rtol=1e-9, atol=1e-11)


def numpy_type(kind):
    return lambda names: DATA.astype(dict.fromkeys(names, kind))


def arrow_backed(convert, needs="array"):
    def make(names):
        if not hasattr(pa, needs):
            pytest.skip(f"This pyarrow has no {needs}.")
        columns = {name: convert(DATA[name].tolist()) for name in names}
        return DATA.assign(**{n: pd.arrays.ArrowExtensionArray(c) for n, c in columns.items()})

    return make


def polars_type(kind, shift=0):
    def make(names):
        if not hasattr(pl, kind):
            pytest.skip(f"This Polars has no {kind}.")
        cast = pl.col(names).cast(getattr(pl, kind))
        if shift:
            cast = cast * shift * shift
        return pl.from_pandas(DATA).with_columns(cast)

    return make


def as_text(values):
    return [str(value) for value in values]


TYPES = {
    "float16": (numpy_type("float16"), ALL),
    "long double": (numpy_type("longdouble"), ALL),
    "big-endian integers": (numpy_type(">i4"), ALL),
    "big-endian floats": (numpy_type(">f8"), ALL),
    "fixed bytes": (numpy_type("S3"), LABELS),
    "Arrow float16": (arrow_backed(lambda v: pa.array(np.array(v, "float16"))), ALL),
    "Arrow decimal": (arrow_backed(lambda v: pa.array(map(Decimal, v))), ALL),
    "Arrow dictionary": (arrow_backed(lambda v: pa.array(as_text(v)).dictionary_encode()), ALL),
    "Arrow runs": (arrow_backed(lambda v: pc.run_end_encode(pa.array(v))), ALL),
    "Arrow view": (
        arrow_backed(lambda v: pa.array(as_text(v), pa.string_view()), "string_view"),
        ALL,
    ),
    "Arrow binary": (arrow_backed(lambda v: pa.array([bytes([255, k]) for k in v])), LABELS),
    "Arrow time": (arrow_backed(lambda v: pa.array(v, pa.time32("s"))), LABELS),
    "Int128": (polars_type("Int128"), ALL),
    "UInt128": (polars_type("UInt128"), ALL),
    "Int128 beyond 64 bits": (polars_type("Int128", 2**50), LABELS),
    "Polars Float16": (polars_type("Float16"), ALL),
}


@pytest.mark.parametrize("estimator", [twfe, proxy])
@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.many_cases
def test_every_type_gives_the_same_fit_and_is_saved(kind, estimator):
    make, names = TYPES[kind]
    fit, file = estimator(make(names), cluster="state"), io.BytesIO()
    fit.save(file)
    file.seek(0)
    loaded = type(fit).load(file, allow_pickle=False)
    for results in (fit, loaded):
        assert_same(results, estimator(DATA, cluster="state"))
    if estimator is twfe:
        assert len(loaded.counterfactual()) == len(twfe(DATA).counterfactual())


@pytest.mark.parametrize("blank", [np.nan, None, "", pd.NaT])
@pytest.mark.parametrize("panel", [True, False])
def test_an_empty_unit_column_is_named(blank, panel):
    data = DATA.assign(id=blank)
    frames = [(twfe, data), (proxy, data), (twfe, pa.table(data)), (twfe, dd.from_pandas(data, 3))]
    for estimator, frame in frames:
        with pytest.raises(InputError, match="unit column 'id' is empty"):
            estimator(frame, panel=panel)


def test_a_partition_without_units_costs_only_its_rows():
    data = DATA.assign(id=DATA["id"].where(DATA["id"] > 12))
    assert_same(twfe(dd.from_pandas(data, 4)), twfe(data.dropna()))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (DATA.assign(id=[[k] for k in DATA["id"]]), "'id' holds lists"),
        (pl.from_pandas(DATA).with_columns(id=pl.struct("id")), "'id' holds lists"),
        (DATA.assign(x=DATA["x"] + 1j), "'x' holds complex"),
        (DATA.groupby(["id", "time"]).agg(["max"]).reset_index(), "several levels"),
        (pa.table(DATA).append_column("x", pa.array(DATA["y"])), "several columns named 'x'"),
        (DATA.set_index(["id", "time", "time"]), "several columns named 'time'"),
        (DATA.assign(time=DATA["time"].astype(float).replace(6, 1e30)), "no period"),
    ],
)
@pytest.mark.parametrize("estimator", [twfe, proxy])
def test_what_cannot_be_read_is_named(estimator, data, message):
    with pytest.raises(InputError, match=message):
        estimator(data)


def test_odd_names_of_unused_columns_do_not_matter():
    assert_same(twfe(pa.table(DATA).append_column("state", pa.array(DATA["y"]))), twfe(DATA))
    assert_same(twfe(DATA.rename(columns={"state": pd.NA})), twfe(DATA))


@pytest.mark.parametrize("name", ["*", "^s.*$"])
def test_a_polars_name_is_no_pattern(name):
    data = pl.DataFrame(DATA.rename(columns={"state": name}).to_dict("list"))
    assert_same(twfe(data, cluster=name), twfe(DATA, cluster="state"))


@pytest.mark.parametrize("columns", [["state"], ["id", "time", "treat"]])
@pytest.mark.parametrize("shuffled", [False, True])
def test_dask_categories_known_or_not(columns, shuffled):
    frame = dd.from_pandas(DATA.sample(frac=1, random_state=0) if shuffled else DATA, 3, sort=False)
    assert_same(twfe(frame.categorize(columns)), twfe(DATA))
    assert_same(twfe(frame.astype(dict.fromkeys(columns, "category"))), twfe(DATA))


@pytest.mark.parametrize("column", ["time", "first_treated"])
@pytest.mark.parametrize("read", [pd.read_parquet, dd.read_parquet, pq.read_table])
def test_a_column_that_partitions_parquet_still_holds_numbers(tmp_path, read, column):
    DATA.to_parquet(tmp_path, partition_cols=[column], index=False)
    formula = "y ~ I(time >= first_treated) + I(x * np.log(time))"
    assert_same(twfe(read(tmp_path), formula), twfe(DATA, formula))


def test_a_categorical_of_numbers_is_still_a_set_of_dummies():
    assert_same(twfe(DATA.astype({"x": "category"})), twfe(DATA, "y ~ treat + C(x)"))
