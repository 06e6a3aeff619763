import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.metrics import mean_poisson_deviance

import cann_health as ch
from cann_health.studies.comparison import Comparison
from cann_health.studies.ranking import differences_by_unit, paired_differences, verdict
from cann_health.studies.splits import make_splits
from cann_health.synthetic.cohort import cohort_panel


def test_metrics_agree_with_scikit_learn_and_count_the_cells_that_log_mse_leaves_out(cohort):
    (split,) = make_splits(cohort, 1, 0.2, None, 3)
    test = cohort.subset(split.held_out)
    rates = ch.fit(cohort.subset(~split.held_out), "glm").log_intensities(test.cells).exp().numpy()
    metrics = ch.compare(cohort, ["glm"], seed=3).query("split == 'test'")
    for at, row in enumerate(metrics.itertuples()):
        at_risk = test.exposure[:, at] > 0
        events, exposure, rate = test.events[at_risk, at], test.exposure[at_risk, at], rates[at_risk, at]
        assert row.deviance == pytest.approx(mean_poisson_deviance(events, exposure * rate))
        assert row.log_mse == pytest.approx(np.mean(np.log((events / exposure / rate)[events > 0]) ** 2))
        assert row.log_mse_left_out == (events == 0).sum() > 0


@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.floats(0.05, 0.95), st.integers(0, 1000), st.integers(2, 5))
def test_a_split_holds_out_its_share_and_does_not_depend_on_how_many_follow(curved_counts, share, seed, count):
    splits = make_splits(curved_counts, count, share, None, seed)
    assert {split.held_out.sum() for split in splits} == {round(share * curved_counts.units)}
    assert (splits[0].held_out == make_splits(curved_counts, 1, share, None, seed)[0].held_out).all()
    assert (splits[0].held_out != splits[1].held_out).any()


def test_a_forecast_split_hides_the_last_periods_and_even_their_range(curved_counts):
    (split,) = make_splits(curved_counts, 1, 0.2, 2, 0)
    assert set(curved_counts.cells["year"][split.held_out]) == {2004, 2005}
    (model,), _ = Comparison(curved_counts, ["glm"], {}, 0).evaluate("glm", [split])
    assert model.variables["year"].high == 2003


def test_unit_losses_average_to_the_summed_deviance(cohort):
    comparison, (split,) = Comparison(cohort, ["glm"], {}, 0), make_splits(cohort, 1, 0.2, None, 0)
    (model,), metrics = comparison.evaluate("glm", [split])
    assert comparison.unit_losses(model, split).mean() == pytest.approx(
        metrics.query("split == 'test'")["deviance"].sum()
    )


def test_intervals_over_splits_are_the_paired_t_interval_widened_for_overlap():
    losses = pd.DataFrame(np.random.default_rng(0).normal([1, 1.5], 0.2, (20, 2)), columns=["a", "b"])
    low, high = stats.ttest_rel(losses["b"], losses["a"]).confidence_interval()
    assert differences_by_unit(losses).loc[1, ["lower", "upper"]].tolist() == pytest.approx([low, high])
    metrics = losses.rename_axis("repeat").reset_index().melt("repeat", var_name="model", value_name="deviance")
    row = paired_differences(metrics.assign(split="test"), 0.2).loc[1]
    assert row["upper"] - row["lower"] == pytest.approx((high - low) * np.sqrt(1 + 20 * 0.2 / 0.8))


def test_the_verdict_names_the_winner_its_margin_and_the_near_ties():
    table = {"model": ["cm", "nn", "glm"], "deviance": [3, 3.1, 4], "above_best": [0, 0.1, 1], "lower": [0, -0.1, 0.5]}
    text = verdict(pd.DataFrame(table))
    assert text.startswith("cm predicts")
    assert "25.00% below that of glm" in text
    assert "over nn is within chance" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"models": "glm"}, "takes a list"),
        ({"test_share": 0}, "both sides"),
        ({"forecast": 6}, "has 6 periods"),
        ({"epoch": 1}, "Did you mean 'epochs'"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(curved_counts, arguments, message):
    with pytest.raises(ch.DataError, match=message):
        ch.compare(curved_counts, **arguments)


def test_visits_cannot_score_a_model_with_a_transition_that_their_graph_lacks():
    with pytest.raises(ch.DataError, match="disabled->healthy, which the panel's graph lacks"):
        ch.published("fu_clhls_static").log_likelihood(cohort_panel(0.005))


def test_a_start_may_be_a_folder_and_one_that_has_seen_the_test_cells_is_called_out(curved_counts, tmp_path):
    ch.fit(curved_counts, "cm", epochs=0, members=1).save(tmp_path)
    with pytest.warns(ch.DataWarning, match="has seen what is held out"):
        ch.compare(curved_counts, np.array(["glm", "cm"]), start=tmp_path, epochs=0, members=1)


def test_frozen_goes_only_to_the_models_that_transfer(curved_counts):
    assert set(ch.compare(curved_counts, ["cm", "cmt"], frozen=1, epochs=0)["model"]) == {"cm", "cmt"}
    with pytest.raises(ch.DataError, match="these models have none"):
        ch.compare(curved_counts, ["cm"], frozen=1)


def test_a_level_that_only_the_test_side_has_is_named(curved):
    rare = curved.eval("year == 2005 and age == 80 and female == 1 and region == 'west'")
    counts = ch.read_counts(curved.assign(region=curved["region"].mask(rare, "isle")), covariates=["female", "region"])
    with pytest.raises(ch.DataError, match="'region' is 'isle' only in what is held out"):
        ch.compare(counts, ["glm"], forecast=1)
    with pytest.raises(ch.DataError, match=r"no events where region\[isle\].*ridge=1"):
        ch.compare(counts, ["glm"], splits=20)
    assert np.isfinite(ch.compare(counts, ["glm"], splits=20, ridge=1)["deviance"]).all()


def test_a_recipe_reaches_the_named_base_of_a_frailty(cohort):
    shared = ch.compare(cohort, ["frailty"], base="cm", recipe="paper", width=4, epochs=1, batch_size=512)
    base = {"name": "cm", "recipe": "paper", "width": 4, "epochs": 1, "batch_size": 512}
    assert shared["deviance"].tolist() == ch.compare(cohort, ["frailty"], base=base)["deviance"].tolist()
