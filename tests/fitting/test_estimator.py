import numpy as np
import pytest
from sklearn.compose import make_column_transformer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import check_estimator

import cann_health as ch

pytestmark = pytest.mark.filterwarnings("ignore::cann_health.errors.DataWarning")


@pytest.fixture(scope="module")
def deaths(curved):
    rows = curved.query("`from` == 'well' and to == 'dead'")
    return rows[["age", "year", "female", "region"]], rows["events"] / rows["exposure"], rows["exposure"]


def test_the_glm_agrees_with_scikit_learns_own(deaths):
    X, y, exposure = deaths
    X, exposure = X.drop(columns="region") - [80, 2000, 0], exposure * np.linspace(1, 3, len(y))
    theirs = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X, y, sample_weight=exposure)
    ours = ch.IntensityRegressor("glm").fit(X, y, sample_weight=exposure)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6)
    assert ours.score(X, y, exposure) == pytest.approx(theirs.score(X, y, exposure))


def test_a_grid_search_over_a_pipeline_prefers_the_network_on_curved_data(deaths):
    X, y, exposure = deaths
    encode = make_column_transformer(
        ("passthrough", ["age", "female"]), (OneHotEncoder(sparse_output=False), ["region"])
    )
    pipeline = Pipeline([("encode", encode), ("rate", ch.IntensityRegressor(epochs=10))])
    search = GridSearchCV(pipeline, {"rate__model": ["glm", "cme"]}, cv=KFold(2, shuffle=True, random_state=0))
    assert search.fit(X, y, rate__sample_weight=exposure).best_params_ == {"rate__model": "cme"}


def test_permutation_importance_works_on_a_frame_with_text(deaths):
    X, y, exposure = deaths
    fitted = ch.IntensityRegressor("glm").fit(X, y, sample_weight=exposure)
    found = permutation_importance(fitted, X, y, sample_weight=exposure, random_state=0).importances_mean
    assert list(X.columns[np.argsort(found)[[-1, 0]]]) == ["age", "year"]


@pytest.mark.parametrize(
    "estimator", [ch.IntensityRegressor("glm", ridge=0.01), ch.IntensityRegressor(ridge=0.01, epochs=1)]
)
def test_estimator_checks(estimator):
    inapplicable = {
        "check_sample_weight_equivalence_on_dense_data": "standardising and batching go by row, whatever its exposure"
    }
    results = check_estimator(estimator, expected_failed_checks=inapplicable, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


def test_a_category_that_is_constant_in_a_fold_is_left_out(deaths):
    X, y, exposure = (part[deaths[0]["region"] == "west"] for part in deaths)
    with_it, without = (ch.IntensityRegressor("glm").fit(X[names], y, exposure) for names in (list(X), list(X)[:-1]))
    np.testing.assert_allclose(with_it.predict(X), without.predict(X.iloc[:, :-1]))
