"""The results that the fit and compare tasks share."""

from collections.abc import Mapping, Sequence

import pandas as pd

import cann_health as ch
from cann_health.cli.run import Run
from cann_health.data.counts import Counts
from cann_health.models.base import IntensityModel
from cann_health.reporting.fit_figures import intensity_figure, residual_figure
from cann_health.studies.residuals import actual_against_expected, expected_events

_USUAL_AGES = (65, 75, 85)


def expectancies(run: Run, model: IntensityModel, ages: Sequence[float] | None, max_age: float) -> pd.DataFrame:
    """Period expectancies in the data's last year, from the first state, averaged over the data's covariates."""
    frame = run.data.frame
    if ages is None:
        covered = [age for age in _USUAL_AGES if frame["age"].min() < age + 1 and age <= frame["age"].max()]
        ages = covered or [int(frame["age"].min())]
    year = model.variables["year"].high // 1 if run.data.has_year else None
    state = model.states.living[0]
    return ch.life_expectancy(
        model, age=ages, year=year, state=state, over=run.data, by=[], basis="period", max_age=max_age
    )


def report_fit(run: Run, models: Mapping[str, IntensityModel], featured: Sequence[str]) -> None:
    """Crude and fitted intensities of all the models, and residuals of the ``featured`` ones."""
    counts = run.data.to_counts()
    expected = {name: expected_events(model, counts) for name, model in models.items()}
    # Crude rates from visits miss the moves that happened between them, so a correct fit departs from them.
    timing = "" if isinstance(run.data, Counts) else " (a panel's crude rates miss moves between visits)"
    for scale in ("age", "year"):
        if scale in counts.cells and counts.cells[scale].nunique() > 1:
            tables = {name: actual_against_expected(counts, expected[name], [scale]) for name in models}
            title = f"Crude and fitted intensities by {scale}{timing}"
            run.figure(f"intensities_by_{scale}", intensity_figure(tables, scale), title, "fit")
            residuals = residual_figure({name: tables[name] for name in featured}, scale)
            run.figure(f"residuals_by_{scale}", residuals, f"Residuals by {scale}{timing}", "fit")
