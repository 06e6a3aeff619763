"""task=compare: the main job."""

from collections.abc import Sequence

import pandas as pd

from cann_health.cli.results import expectancies, report_fit
from cann_health.cli.run import Run
from cann_health.studies.comparison import Comparison
from cann_health.studies.ranking import loss_table, summed
from cann_health.studies.splits import make_splits


def compare(
    run: Run,
    models: Sequence[str],
    test_share: float,
    forecast: int | None,
    ages: Sequence[float] | None,
    max_age: float,
    bootstrap: int,
) -> None:
    splits = make_splits(run.data, 1, test_share, forecast, run.seed)
    comparison = Comparison(run.data, models, run.options, run.seed, run.start(), run.board.folder)
    fitted, tables = {}, []
    for name in models:
        (fitted[name],), table = comparison.evaluate(name, splits)
        run.save(fitted[name], name)
        tables.append(table)
    metrics = pd.concat(tables, ignore_index=True)
    run.table("metrics", metrics, None)
    run.table(None, loss_table(metrics, "test"), "Out of sample")
    best = summed(metrics).mean().idxmin()
    rows = {name: expectancies(run, model, ages, max_age) for name, model in fitted.items()}
    run.table("expectancy", pd.concat(rows, names=["model"]).reset_index(level=0), "Life expectancy in years")
    report_fit(run, fitted, [best])
