"""task=fit."""

from collections.abc import Sequence

from cann_health.cli.results import expectancies, report_fit
from cann_health.cli.run import Run


def fit(run: Run, ages: Sequence[float] | None, max_age: float) -> None:
    model = run.model()
    name = run.settings["model"]["name"]
    run.table("coefficients", model.coefficients(), f"Coefficients of {name}", "coefficients")
    run.table("expectancy", expectancies(run, model, ages, max_age), "Life expectancy in years")
    report_fit(run, {name: model}, [name])
