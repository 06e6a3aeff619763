import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cann_health as ch

pytestmark = pytest.mark.filterwarnings("ignore::cann_health.errors.DataWarning")

WOMAN = {"age": 65, "year": 1998, "covariates": {"female": 1}}


def assert_agrees(summary, exact, names):
    for name in names:
        rows = summary[summary["statistic"] == name]
        assert (abs(rows["mean"].to_numpy() - exact[name]) <= 4 * rows["std_error"].to_numpy() + 1e-9).all(), name


@pytest.mark.parametrize("name", ["fu_hrs_trend", "park_trend"])
@pytest.mark.parametrize("basis", ["cohort", "period"])
def test_means_agree_with_the_exact_values(name, basis):
    model = ch.published(name)
    starts = ["healthy", {"healthy": 0.3, "disabled": 0.7}]
    options = {"covariates": {"female": 0}, "basis": basis, "max_age": 95.5, "groups": {"care": ["disabled"]}}
    summary = ch.simulate(model, [65, 80.4], 2010, starts, lives=100_000, **options).summary()
    exact = ch.life_expectancy(model, [65, 80.4], 2010, starts, **options)
    assert_agrees(summary, exact, [*model.states.living, "care", "total"])


def test_yearly_steps_average_to_the_trapezoids_of_the_exact_curves(formula):
    model = formula({"well->ill": 0.9, "ill->well": 1.2, "well->dead": 0.2, "ill->dead": 1.5})
    summary = ch.simulate(model, 65, lives=200_000, steps="yearly", max_age=70).summary()
    curves = ch.transition_probabilities(model, 65, horizon=range(6)).xs("well", level="from")
    trapezoids = curves.sum() - (curves.iloc[0] + curves.iloc[-1]) / 2
    assert_agrees(summary, trapezoids, ["well", "ill"])
    assert trapezoids["ill"] < 0.9 * ch.life_expectancy(model, 65, max_age=70)["ill"].item()


def test_constant_rates_give_exponential_stays_and_the_known_onset(illness_death):
    lives = ch.simulate(illness_death, 60.5, lives=50_000, max_age=400)
    each, summary = lives.lifetimes(), lives.summary().set_index("statistic")
    assert stats.kstest(each["healthy"], stats.expon(scale=1 / 0.15).cdf).pvalue > 0.001
    assert stats.binomtest(summary["lives"]["disabled_onset"], 50_000, 1 / 3).pvalue > 0.001
    assert_agrees(lives.summary(), {"disabled_onset": 60.5 + 1 / 0.15}, ["disabled_onset"])


@pytest.mark.parametrize("steps", ["continuous", "yearly"])
def test_paths_lifetimes_and_summary_show_the_same_lives(steps):
    model = ch.published("park_static")
    lives = ch.simulate(model, [65, 90], covariates={"female": 1}, lives=40_000, steps=steps, max_age=100)
    paths, each, summary = lives.paths(), lives.lifetimes(), lives.summary()
    years = paths.assign(years=paths["end_age"] - paths["start_age"]).groupby(["life", "state"], observed=False)
    living = list(model.states.living)
    np.testing.assert_allclose(years["years"].sum().unstack()[living], each[living], atol=1e-9)
    onset = paths[paths["to"] == "ill"].groupby("life")["end_age"].min().reindex(each["life"])
    np.testing.assert_allclose(onset, each["ill_onset"])
    for ours, theirs in {"mean": "mean", "std": "std", "std_error": "sem", "lives": "count"}.items():
        expected = each.drop(columns="life").groupby("profile").agg(theirs)
        np.testing.assert_allclose(summary[ours], expected.to_numpy().ravel(), rtol=1e-8)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.sampled_from([0, 1e-3, 0.1, 2.0]), min_size=5, max_size=5), st.floats(60, 69.9))
def test_a_path_is_unbroken_and_follows_the_graph(formula, rates, age):
    model = formula(dict(zip(["a->b", "b->a", "b->c", "c->died", "a->left"], rates, strict=True)))
    paths = ch.simulate(model, age, lives=50, max_age=70).paths().astype({"state": object, "to": object})
    last = paths["life"] != paths["life"].shift(-1)
    following = paths.shift(-1)[~last]
    assert (paths["end_age"][~last] == following["start_age"]).all()
    assert (paths["to"][~last] == following["state"]).all()
    assert (paths["to"][last].isin(["died", "left"]) | (paths["end_age"][last] == 70)).all()
    possible = {name for name, rate in zip(model.states.transitions, rates, strict=True) if rate}
    assert {f"{stay.state}->{stay.to}" for stay in paths.dropna().itertuples()} <= possible


def test_the_seed_decides_the_lives(illness_death):
    first, again, other = (ch.simulate(illness_death, 65, lives=20, seed=seed).paths() for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_frailty_band_is_the_exact_one_widened_by_simulation_error():
    model, options = ch.published("fu_clhls_frailty"), {**WOMAN, "uncertainty": "frailty", "draws": 200}
    exact = ch.life_expectancy(model, **options).iloc[0]
    many, few = (ch.simulate(model, **options, lives=lives) for lives in (10_000, 50))
    healthy, noisy = many.summary().iloc[0], few.summary().iloc[0]
    assert healthy["mean"] == pytest.approx(exact["healthy_mean"], abs=0.03)
    assert healthy["lower"] == pytest.approx(exact["healthy_lower"], abs=0.25)
    assert healthy["upper"] == pytest.approx(exact["healthy_upper"], abs=0.25)
    assert noisy["upper"] - noisy["lower"] > 1.3 * (healthy["upper"] - healthy["lower"])
    assert len(few.lifetimes(draw=199)) == 50


def test_instant_death_gives_finite_lifetimes(formula):
    model = formula({"a->b": 1e300, "b->dead": lambda age, year, female: (age >= 70).double() * 1e300})
    each = ch.simulate(model, 65, 2000, covariates={"female": 0}, lives=100).lifetimes()
    np.testing.assert_allclose(each["total"], 5, atol=1e-4)


@pytest.mark.parametrize("change", [{"lives": 0}, {"lives": 2.5}, {"steps": "monthly"}, {"seed": -1}])
def test_bad_options_are_refused_by_name(illness_death, change):
    with pytest.raises(ch.DataError, match=next(iter(change))):
        ch.simulate(illness_death, 65, **change)
