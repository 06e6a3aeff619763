"""Observed against expected events, along one variable at a time."""

import numpy as np
import pandas as pd

from cann_health.data.counts import Counts
from cann_health.models.base import IntensityModel

_MOST_VALUES = {"age": 130, "year": 100}
_MOST_COVARIATE_VALUES = 12


def expected_events(model: IntensityModel, counts: Counts) -> np.ndarray:
    """(cells, transitions), in the order of the counts' transitions."""
    order = [model.states.transition_position(name) for name in counts.states.transitions]
    return model.log_intensities(counts.cells)[:, order].exp().numpy() * counts.exposure


def grouped(values: pd.Series) -> pd.Series:
    """A variable's own values if they are few; otherwise the mean of each quantile band."""
    most = _MOST_VALUES.get(str(values.name), _MOST_COVARIATE_VALUES)
    if not pd.api.types.is_numeric_dtype(values) or values.nunique() <= most:
        return values
    return values.groupby(pd.qcut(values, min(most, 40), duplicates="drop"), observed=True).transform("mean")


def actual_against_expected(counts: Counts, expected: np.ndarray, by: list[str]) -> pd.DataFrame:
    """Events, expected events and their rates, for each transition and each value of the variables ``by``.

    ``residual`` is Pearson's, (events - expected) / sqrt(expected): about standard normal if the model is right.
    """
    keys = [grouped(counts.cells[name]) for name in by] or [np.zeros(counts.units)]
    tables = {}
    for at, transition in enumerate(counts.states.transitions):
        amounts = {"exposure": counts.exposure[:, at], "events": counts.events[:, at], "expected": expected[:, at]}
        tables[transition] = pd.DataFrame(amounts).groupby(keys, observed=True).sum()
    table = pd.concat(tables, names=["transition"]).reset_index()[["transition", *by, *amounts]]
    table = table[table["exposure"] > 0].reset_index(drop=True)
    return table.assign(
        actual_over_expected=table["events"] / table["expected"],
        crude_rate=table["events"] / table["exposure"],
        fitted_rate=table["expected"] / table["exposure"],
        residual=(table["events"] - table["expected"]) / np.sqrt(table["expected"]),
    )
