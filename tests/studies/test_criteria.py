from dataclasses import replace

import pytest
import statsmodels.api as sm
from scipy import stats

import cann_health as ch
from cann_health.studies.criteria import criteria, likelihood_ratio_tests
from cann_health.synthetic.cohort import cohort_panel
from cann_health.synthetic.frailty import frailty_counts


@pytest.fixture(scope="module")
def counts():
    return ch.read_counts(frailty_counts().frame.query("`from` == 'healthy' and to == 'dead'"), covariates=["female"])


@pytest.fixture(scope="module")
def models(counts):
    return {name: ch.fit(counts, name) for name in ("static", "trend")}


def test_ratio_is_the_drop_in_statsmodels_deviance(counts, models):
    rows = counts.frame
    static, trend = (
        sm.GLM(rows["events"], sm.add_constant(rows[names]), sm.families.Poisson(), exposure=rows["exposure"]).fit()
        for names in (["age", "female"], ["age", "year", "female"])
    )
    test = likelihood_ratio_tests(models).iloc[0]
    assert test["statistic"] == pytest.approx(static.deviance - trend.deviance)
    assert test["p_value"] == pytest.approx(stats.chi2.sf(static.deviance - trend.deviance, 1))
    assert not test["caution"]
    assert list(criteria(models)["bic"]) == pytest.approx([static.bic_llf, trend.bic_llf])


def test_terms_that_may_not_nest_get_a_caution(counts, models):
    other = ch.fit(counts, "glm", terms=["spline(age, 3)", "female"])
    assert "terms differ" in likelihood_ratio_tests({"static": models["static"], "other": other})["caution"][0]


def test_models_that_cannot_be_tested_are_refused(counts, models):
    static = models["static"]
    for pair, message in [
        ({"trend": models["trend"], "static": static}, "smallest first"),
        ({"static": static, "published": ch.published("fu_hrs_trend")}, "no maximised likelihood"),
        ({"static": static, "part": ch.fit(counts.subset(range(300)), "trend")}, "different data"),
        ({"static": static, "shrunk": ch.fit(counts, "trend", ridge=1e-3)}, "ridge"),
    ]:
        with pytest.raises(ch.DataError, match=message):
            likelihood_ratio_tests(pair)


def test_criteria_and_tests_say_that_they_do_not_hold_under_survey_weights():
    panel = cohort_panel(scale=0.01)
    weighted = replace(panel, frame=panel.frame.assign(weight=1.0 + panel.unit_of_row % 3))
    models = {"constant": ch.fit(weighted, "glm", terms=[]), "age": ch.fit(weighted, "glm", terms=["age"])}
    assert "survey weights" in likelihood_ratio_tests(models)["caution"][0]
    with pytest.warns(ch.DataWarning, match="AIC and BIC do not hold"):
        criteria(models)
    with pytest.warns(ch.DataWarning, match="sums of survey weights"):
        models = {"trend": ch.fit(weighted.to_counts(), "trend", terms=["age"])}
    with pytest.warns(ch.DataWarning, match="AIC and BIC do not hold"):
        criteria(models)
