"""The papers' printed figures beside ours, recomputed from their printed coefficients.

Each row of the files in printed/ names the table that it comes from; ``ch.published()`` gives the citations.
"""

import warnings
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import pandas as pd

from cann_health.errors import DataWarning
from cann_health.models.published import published
from cann_health.projection.expectancy import life_expectancy
from cann_health.projection.probabilities import transition_probabilities
from cann_health.projection.simulation import simulate

_SETTINGS = ["model", "source", "age", "year", "female", "urban", "basis", "max_age"]


def expectancies() -> pd.DataFrame:
    """A healthy person's total and healthy years: Fu's Tables 10 to 13, B.3 and B.4, Park's 8, Li's 3 and 4."""

    def ours(profile: dict[str, Any], printed: pd.DataFrame) -> pd.DataFrame:
        exact = life_expectancy(**profile).iloc[0]
        return printed.assign(total=exact["total"], healthy=exact["healthy"])

    return _recomputed("expectancies", ours)


def matrices() -> pd.DataFrame:
    """Park's Tables 6 and 7: a row for each one-year transition probability out of a living state."""

    def ours(profile: dict[str, Any], printed: pd.DataFrame) -> pd.DataFrame:
        exact = transition_probabilities(**profile).stack().rename("probability")
        labels = [name for name in printed if name in (*_SETTINGS, "from")]
        return printed.melt(labels, var_name="to", value_name="printed").join(exact, on=["from", "to"])

    return _recomputed("matrices", ours)


def lifetimes(lives: int, seed: int) -> pd.DataFrame:
    """The means and spreads of Fu's Table 10 and Park's Table 8, simulated in yearly steps."""

    def ours(profile: dict[str, Any], printed: pd.DataFrame) -> pd.DataFrame:
        summary = simulate(**profile, lives=lives, steps="yearly", seed=seed).summary()
        return printed.merge(summary[["statistic", "mean", "std"]])

    return _recomputed("lifetimes", ours)


def bands(draws: int, seed: int) -> pd.DataFrame:
    """The 95% bands of Fu's Table D.1 for 1998, from exact expectancies along each frailty path."""

    def ours(profile: dict[str, Any], printed: pd.DataFrame) -> pd.DataFrame:
        exact = life_expectancy(**profile, uncertainty="frailty", draws=draws, seed=seed).iloc[0]
        ends = {end: [exact[f"{name}_{end}"] for name in printed["statistic"]] for end in ("mean", "lower", "upper")}
        return printed.assign(**ends)

    return _recomputed("bands", ours)


def _recomputed(name: str, ours: Callable[[dict[str, Any], pd.DataFrame], pd.DataFrame]) -> pd.DataFrame:
    """``ours`` takes the arguments that describe one profile, and its printed rows."""
    with (files("cann_health.studies") / "printed" / f"{name}.csv").open() as file:
        table = pd.read_csv(file)
    parts = []
    for _, printed in table.groupby([key for key in _SETTINGS if key in table], sort=False, dropna=False):
        first = printed.iloc[0].dropna()
        profile = {key: first[key] for key in ("age", "year", "basis", "max_age") if key in first}
        profile["covariates"] = {key: first[key] for key in ("female", "urban") if key in first}
        with warnings.catch_warnings():
            # The papers themselves project past their data, and stop at these ages.
            warnings.simplefilter("ignore", DataWarning)
            parts.append(ours({"model": published(first["model"]), **profile}, printed))
    return pd.concat(parts, ignore_index=True)
