import pandas as pd
import pytest

from factorimpute import InputError, datasets


@pytest.mark.parametrize("name", datasets.__all__)
def test_a_seed_fixes_the_panel(name):
    simulate = getattr(datasets, name)
    pd.testing.assert_frame_equal(simulate(seed=1), simulate(seed=1))
    assert not simulate(seed=2).equals(simulate(seed=1))


@pytest.mark.parametrize("simulate", [datasets.simulate_panel, datasets.simulate_brown_butts])
def test_the_attached_effects_are_the_population_means(simulate):
    data = simulate(n_units=50_000, seed=0)
    treated = data[data["treat"] == 1]
    assert treated["true_effect"].mean() == pytest.approx(data.attrs["att"], abs=0.03)
    path = treated.groupby(treated.groupby("id").cumcount())["true_effect"].mean()
    assert path.to_dict() == pytest.approx(
        {e: data.attrs["event"][e] for e in path.index}, abs=0.03
    )


@pytest.mark.parametrize("persistence", [0, 0.5, 0.9])
def test_stationary_proxy_designs_have_the_stated_variances(persistence):
    data = datasets.simulate_proxy(20_000, persistence=persistence, r_squared=0.3, seed=0).query(
        "in_sample"
    )
    within = data[["confound", "proxy"]] - data.groupby("id")[["confound", "proxy"]].transform(
        "mean"
    )
    assert within.var().tolist() == pytest.approx([1, 2], rel=0.03)
    assert within.corr().iloc[0, 1] ** 2 == pytest.approx(0.3, abs=0.02)


def test_impossible_designs():
    with pytest.raises(InputError, match="between 2 and n_periods"):
        datasets.simulate_panel(cohorts=[11])
    with pytest.raises(InputError, match="persistence"):
        datasets.simulate_proxy(r_squared=0.5)
