"""Several outcomes in one formula."""

import dask
import dask.dataframe as dd
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from matplotlib import pyplot as plt

from factorimpute import DroppedDataWarning, InputError, fimp

from ..helpers import assert_same, counts, reopened

DATA = counts().assign(share=lambda d: (d["x"] / 1000).mask((d["id"] == 7) | (d.index == 3)))
BOTH = "y + share ~ treat | w1"


@pytest.mark.parametrize("options", [{}, {"method": "twfe", "weights": "weight"}])
def test_each_has_the_fit_that_it_would_have_alone(options):
    fits = fimp("y + share + np.sqrt(y + 1) ~ treat | w1", DATA, **options)
    assert list(fits) == ["y", "share", "np.sqrt(y + 1)"]
    for outcome, fit in fits.items():
        alone = fimp(f"{outcome} ~ treat | w1", DATA, **options)
        assert_same(reopened(fit), alone)
        assert fit.options == alone.options
        assert fit.resid.equals(alone.resid)


def test_the_source_is_read_once():
    reads, fitted = [], fimp(BOTH, DATA, method="twfe")

    def counted(part):
        reads.append(1)
        return part

    def n_reads(formula, source):
        reads.clear()
        with dask.config.set(scheduler="sync"):
            fits = fimp(formula, source, method="twfe")
        return len(reads), fits

    lazy = pl.from_pandas(DATA).lazy().map_batches(counted, projection_pushdown=False)
    on_dask = dd.from_pandas(DATA, 2).map_partitions(counted, meta=DATA)
    for source in (lazy, on_dask, pa.Table.from_pandas(DATA).to_reader()):
        n_both, fits = n_reads(BOTH, source)
        assert_same(fits["share"], fitted["share"])
        assert not n_both or n_both <= n_reads("y ~ treat | w1", source)[0]


def test_a_column_that_is_added_later_is_found():
    data = DATA.copy()
    fits = fimp(BOTH, data, method="twfe")
    data["large"] = data["id"] > 30
    assert len(fits["y"].aggregate("overall", by="large")) == 2


def test_messages_name_their_outcome():
    with pytest.warns(DroppedDataWarning, match=r"^share: Dropped 1 incomplete unit"):
        fits = fimp(BOTH, DATA, method="twfe")
    with pytest.raises(InputError, match="^share: .* too many for refunds"):
        fimp(BOTH, DATA, effects="multiplicative")
    with pytest.raises(InputError, match="needs one outcome"):
        fimp("y + y:share ~ treat", DATA)
    with pytest.raises(InputError, match=r"fits\['y'\].att"):
        fits.att  # noqa: B018


def test_each_has_its_own_decimals_and_axes():
    fits = fimp(BOTH, DATA, method="twfe")
    row = next(line for line in str(fits.summary()).splitlines() if line.startswith("ATT"))
    for shown, fit in zip(row.split()[1:], fits.values(), strict=True):
        assert abs(float(shown) - fit.att) < fit.att_se / 10
    large, small = fits.plot()
    assert np.ptp(large.get_ylim()) > 100 * np.ptp(small.get_ylim())
    assert "share" in small.get_ylabel()
    with pytest.raises(InputError, match="give 2 axes"):
        fits.plot(plt.gca())
