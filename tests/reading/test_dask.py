import os
import signal

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from factorimpute import DroppedDataWarning, FactorImputation, InputError, proxy_event_study

from ..helpers import assert_same, every_method, fit_model, quiet
from ..plain import fimp

FORMULA = "y ~ treat | w1 + w2"


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="sync"):
        yield


def scattered(frame, n_parts=3):
    return dd.from_pandas(
        frame.sample(frac=1, random_state=0, ignore_index=True), npartitions=n_parts
    )


@every_method
@pytest.mark.many_cases
def test_same_as_in_memory(model, data):
    data["state"] = "s" + data["state"].astype(str)
    lazy, eager = (
        fit_model(model, frame, cluster="state", weights="size")
        for frame in (scattered(data), data)
    )
    assert_same(lazy, eager)
    assert str(lazy.summary()) == str(eager.summary())
    assert_allclose(
        lazy.test_common_factors().statistic, eager.test_common_factors().statistic, rtol=1e-9
    )
    assert_allclose(
        *(fit.aggregate("overall", by="size").to_frame() for fit in (lazy, eager)), atol=1e-9
    )


LAYOUTS = {
    "whole units": lambda f: dd.from_pandas(f, chunksize=800),
    "split units": lambda f: dd.from_pandas(f, chunksize=333),
    "by period": lambda f: dd.from_pandas(f.sort_values("time", ignore_index=True), npartitions=8),
    "unit index": lambda f: dd.from_pandas(f.set_index("id"), npartitions=3),
    "text ids": lambda f: scattered(
        f.assign(id=f["id"].astype(str), time="t" + f["time"].astype(str))
    ),
    "empty partitions": lambda f: dd.from_pandas(
        pd.concat([f, f.assign(id=0)], ignore_index=True), npartitions=12
    ).query("id > 0"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.many_cases
def test_any_partitioning(layout, data):
    data["region"] = np.array(["a", "b", "c"])[(data["id"] - 1) // 100]
    formula = "np.log(y + 99) ~ treat | w1 + w2 + C(region)"
    with quiet():
        assert_same(fimp(formula, LAYOUTS[layout](data)), fimp(formula, data))


def test_input_checks(data):
    with pytest.warns(DroppedDataWarning, match="1 incomplete unit"):
        fit = fimp(FORMULA, scattered(data.iloc[1:]), n_factors=1)
    assert list(fit.dropped["unit"]) == [1]
    with pytest.raises(InputError, match="duplicate rows"):
        fimp(
            FORMULA,
            dd.from_pandas(pd.concat([data, data.iloc[:1]], ignore_index=True), npartitions=3),
        )
    with pytest.raises(InputError, match="varies within"):
        fimp(FORMULA, scattered(data), cluster="time")
    for term in ("center(w1)", "I(w1 / w1.max())", "I(w1.rank())"):
        with pytest.raises(InputError, match="depends on other rows"):
            fimp(f"y ~ treat | {term}", scattered(data))


def test_unit_level_output_is_lazy_or_refused(data, tmp_path):
    lazy, eager = fit_model("qld", scattered(data)), fit_model("qld", data)
    frame = lazy.counterfactual()
    assert isinstance(frame, dd.DataFrame)
    pd.testing.assert_frame_equal(
        frame.compute().set_index(["id", "time"]).sort_index(), eager.counterfactual()
    )
    for call in (
        lazy.bootstrap,
        lambda: lazy.save(tmp_path / "fit"),
        lambda: lazy.model.momcond(lazy.params),
    ):
        with pytest.raises(InputError, match="not available for Dask"):
            call()
    with pytest.raises(InputError, match="works in memory"):
        proxy_event_study("y ~ treat | x", scattered(data))


@pytest.mark.smoke
def test_losing_a_worker_changes_nothing(data):
    """A worker is killed once the blocks are in its memory, and before they are summed."""
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        dask.config.set(scheduler=None),
        LocalCluster(**options) as cluster,
        Client(cluster) as client,
    ):
        model = FactorImputation.from_formula(
            FORMULA, scattered(data, 6), n_factors=1, cluster="state"
        )
        victim = max(client.has_what().items(), key=lambda item: len(item[1]))[0]
        assert client.has_what()[victim]
        os.kill(client.run(os.getpid)[victim], signal.SIGKILL)
        assert_same(model.fit(), fimp(FORMULA, data, n_factors=1, cluster="state"))
