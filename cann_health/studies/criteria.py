"""Fitted models side by side: information criteria, and likelihood-ratio tests (Fu's Tables 3 and 4)."""

from collections.abc import Mapping
from itertools import pairwise

import pandas as pd
from scipy.special import chdtrc

from cann_health.errors import DataError, warn
from cann_health.models.base import IntensityModel

_CRITERIA = ["parameters", "log_likelihood", "aic", "bic"]
_OVER_DISPERSED = 1.5
_ROUNDING = 1e-3


def criteria(models: Mapping[str, IntensityModel]) -> pd.DataFrame:
    """A row for each model, by name: its parameters, log-likelihood, AIC and BIC."""
    _require_comparable(models)
    if any(model.about.get("weighted") for model in models.values()):
        warn("The likelihood has survey weights, so AIC and BIC do not hold. Compare on held-out people: ch.compare.")
    table = pd.DataFrame([{"model": name, **{key: models[name].about[key] for key in _CRITERIA}} for name in models])
    return table.assign(**{f"{key}_above_best": table[key] - table[key].min() for key in ("aic", "bic")})


def likelihood_ratio_tests(models: Mapping[str, IntensityModel]) -> pd.DataFrame:
    """Test each model against the next, which must contain it. All must have been fitted to the same data.

    ``models`` maps names to fitted models, smallest first. ``p_value`` is from the chi-squared distribution,
    and ``caution`` says where that is only approximate.
    """
    _require_comparable(models)
    if len(models) < 2:
        raise DataError("A likelihood-ratio test needs two models. Give the smaller one first.")
    rows = []
    for (null, smaller), (alternative, larger) in pairwise(models.items()):
        freedom = larger.about["parameters"] - smaller.about["parameters"]
        statistic = 2 * (larger.about["log_likelihood"] - smaller.about["log_likelihood"])
        if freedom < 1 or statistic < -_ROUNDING:
            cause = "has no more parameters" if freedom < 1 else "has a lower likelihood"
            raise DataError(
                f"{alternative!r} {cause} than {null!r}, so it is not the maximum of a model that contains it. "
                "Give nested models, smallest first; compare others by about['bic']."
            )
        statistic = max(statistic, 0.0)
        test = {"statistic": statistic, "degrees_of_freedom": freedom, "p_value": chdtrc(freedom, statistic)}
        rows.append({"null": null, "alternative": alternative, **test, "caution": _caution(smaller, larger)})
    return pd.DataFrame(rows)


def _caution(smaller: IntensityModel, larger: IntensityModel) -> str:
    cautions = []
    before, after = smaller.about.get("process"), larger.about.get("process")
    if before is None and after is not None:
        cautions.append("zero loadings are a variance at its bound, so p is approximate")
    elif before != after:
        cautions.append("rho = 1 is at its bound and the periods are few, so p is approximate")
    if larger.about.get("weighted"):
        cautions.append("the likelihood has survey weights, so p does not hold")
    if "selection" in larger.about:
        cautions.append("the terms were chosen on these data, so p is too small")
    if not _terms(smaller) <= _terms(larger):
        cautions.append("the terms differ, so p holds only if the larger model can reproduce the smaller")
    if max(larger.about.get("dispersion", {}).values(), default=1) > _OVER_DISPERSED:
        cautions.append("the dispersion is high, so p may be too small")
    return "; ".join(cautions)


def _terms(model: IntensityModel) -> set[tuple[str, str]]:
    table = model.coefficients()
    return set(zip(table["transition"], table["term"], strict=True))


def _why_not_a_maximum(model: IntensityModel) -> str | None:
    if "ridge" in model.about:
        return "without ridge"
    if model.about.get("method") == "monte_carlo":
        return "with method='laplace'"
    if "process" in model.about and model.about["scaled_by_dispersion"]:
        return "without scale_by_dispersion"
    return None


def _require_comparable(models: Mapping[str, IntensityModel]) -> None:
    if not isinstance(models, Mapping) or not all(isinstance(model, IntensityModel) for model in models.values()):
        raise DataError("Give fitted models by name, as in {'static': static, 'trend': trend}.")
    for name, model in models.items():
        if "bic" not in model.about:
            raise DataError(
                f"{name!r} has no maximised likelihood with a count of parameters, as networks and published "
                "models have not. Compare it on held-out data with ch.compare."
            )
        if remedy := _why_not_a_maximum(model):
            raise DataError(f"{name!r} is not at the maximum of its likelihood. Refit it {remedy}.")
    if len({(model.about.get("data"), model.about["observations"]) for model in models.values()}) > 1:
        raise DataError("The models were fitted to different data, so their likelihoods differ in kind. Refit them.")
