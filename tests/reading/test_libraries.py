"""What joblib, matplotlib, Dask, Polars and Arrow allow."""

import dask.dataframe as dd
import joblib
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure

from ..forms import CLEAN, EXPECTED, run
from ..helpers import assert_same


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_joblib_backends(backend):
    with joblib.parallel_config(backend=backend):
        boot = EXPECTED.bootstrap(draws=30, progress=False)
    assert_same(boot, EXPECTED.bootstrap(draws=30, progress=False))


def test_subfigures():
    ax = Figure().subfigures(1, 2)[0].subplots()
    assert EXPECTED.aggregate().plot(ax) is ax


def test_arrow_batches_and_streams():
    assert_same(run(pa.RecordBatch.from_pandas(CLEAN)), EXPECTED)
    assert_same(run(pa.Table.from_pandas(CLEAN).to_reader(100)), EXPECTED)


def test_large_polars_integers_beside_a_null():
    frame = pl.from_pandas(CLEAN).with_columns(c=pl.when(pl.col("id") > 1).then(pl.col("id") % 90))
    assert_same(run(frame.with_columns(pl.col("c") + 2**60), cluster="c"), run(frame, cluster="c"))


def test_empty_dask_partitions(tmp_path):
    formula = "y ~ treat | bs(w1, knots=[], degree=2, lower_bound=-9, upper_bound=9)"
    lazy = run(dd.from_pandas(CLEAN, npartitions=4).query("id > 30"), formula)
    eager = run(CLEAN.query("id > 30"), formula)
    assert_same(lazy, eager)
    lazy.counterfactual().to_parquet(tmp_path)
    assert pd.read_parquet(tmp_path)["effect"].sum() == pytest.approx(
        eager.counterfactual()["effect"].sum()
    )
