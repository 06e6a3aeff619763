"""From surveys by age group in scattered years to the share in each state by single age and year.

This is section 3.2.1 of Park and Sherris (2023): linear over years, and over ages between the groups'
population-weighted mean ages.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cann_health.data.prevalence.grid import Grid, describe_cell
from cann_health.data.prevalence.rows import Rows
from cann_health.errors import DataError, listing

AMOUNTS = ("prevalence", "weight", "population")
# Shares printed to a tenth of a percent miss one by less than this.
_ROUNDING = 0.005


@dataclass(frozen=True)
class Survey:
    """One year and profile: ``shares`` (groups, living states) of the ages from ``first`` up to ``end``."""

    first: np.ndarray
    end: np.ndarray
    shares: np.ndarray


Surveys = dict[tuple[float, int], Survey]
"""By year and position of the profile."""


def read_surveys(
    rows: Rows, living: Sequence[str], profiles: pd.DataFrame, age_groups: Sequence[float] | None
) -> Surveys:
    """The checked shares of a file of prevalence, of counts, or of weighted records."""
    table = rows.table
    amount = next((name for name in AMOUNTS if name in table), None)
    if amount is None:
        raise DataError(
            f"{rows.name} needs a column 'prevalence' (shares), 'weight' (survey records) or 'population' (counts); "
            f"it has {listing(filter(None, table.cells.headers), most=30)}. Map one, as in "
            "columns={'prevalence': 'your header'}."
        )
    frame = rows.frame.assign(amount=table.amounts(amount), line=table.lines, profile=rows.profile_of(profiles))
    if "state" not in frame and amount == "prevalence" and len(living) == 2:
        frame["state"] = living[1]
        table.ledger.note(f"there is no column of states, so shares were read as those of {living[1]!r}", len(frame))
    elif "state" not in frame:
        table.require(["state"])
    if amount != "weight":
        rows.refuse_repeats()
    if amount == "prevalence":
        remedy = "Give shares from 0 to 1; divide percentages by 100, or write them as 12.5%."
        table.refuse(amount, frame["amount"].to_numpy() > 1, "has a share that exceeds one", remedy)
    absent = [state for state in living if state not in set(frame["state"])]
    if len(absent) > (amount == "prevalence"):
        raise DataError(
            f"{rows.name} has no rows for {listing(absent)}. Every living state needs them, except that with "
            "shares one state may be left as the remainder. Add the rows, or change the graph."
        )
    if age_groups is not None:
        frame = _pooled(rows, frame, amount, age_groups)
    frame["end"] = _group_ends(rows, frame)
    surveys = {}
    for (year, profile), own in frame.groupby(["year", "profile"]):
        place = f"{rows.name}, {describe_cell(profiles, year, profile)}"
        sums = own.pivot_table("amount", ["age", "end"], "state", "sum").reindex(columns=list(living))
        first, end = (sums.index.get_level_values(level).to_numpy() for level in ("age", "end"))
        _check_groups(place, first, end)
        shares = _as_shares(rows, place, own, sums, absent) if amount == "prevalence" else sums.fillna(0.0)
        totals = shares.sum(axis=1).to_numpy()
        if not totals.all():
            raise DataError(f"{place}: nobody is aged {_group(*sums.index[totals.argmin()])}. Use wider age groups.")
        surveys[year, profile] = Survey(first, end, shares.to_numpy() / totals[:, None])
    for year in frame["year"].unique():
        for profile in (at for at in range(len(profiles)) if (year, at) not in surveys):
            place = describe_cell(profiles, year, profile)
            raise DataError(f"{rows.name} has no rows for {place}. Add them, or leave that survey out.")
    return surveys


def _pooled(rows: Rows, frame: pd.DataFrame, amount: str, age_groups: Sequence[float]) -> pd.DataFrame:
    if amount == "prevalence":
        raise DataError(f"age_groups pools records or counts, and {rows.name} holds shares. Remove age_groups.")
    bounds = np.array([*age_groups, np.inf])
    group = np.searchsorted(bounds, frame["age"], side="right") - 1
    remedy = "Choose age_groups that begin where the file's groups do."
    rows.table.refuse("age", (frame["end"] > bounds[group + 1]).to_numpy(), "spans two of age_groups", remedy)
    if (group < 0).all():
        raise DataError(f"{rows.name}: everyone is younger than the first of age_groups. Lower it.")
    return frame.assign(age=bounds[group], end=bounds[group + 1])[group >= 0]


def _group_ends(rows: Rows, frame: pd.DataFrame) -> pd.Series:
    """Where each group ends. Plain numbers are single ages if any two are a year apart, and else begin groups."""
    ends = frame["end"].copy()
    remedy = "Pool exact ages into groups, as in age_groups=[60, 65, 70, 75, 80, 85]."
    if (frame["age"] % 1 != 0).any():
        rows.table.refuse("age", (rows.frame["age"] % 1 != 0).to_numpy(), "is not a whole age", remedy)
    for _, own in frame.groupby("year"):
        firsts, plain = np.unique(own["age"]), own["age"][own["end"].isna()]
        if (np.diff(firsts) == 1).any():
            ends[plain.index] = plain + 1
        else:
            ends[plain.index] = np.append(firsts, np.inf)[np.searchsorted(firsts, plain) + 1]
            rows.table.ledger.note("plain ages were read as the first ages of groups, the last one open", len(plain))
    return ends


def _group(first: float, end: float) -> str:
    if end == np.inf:
        return f"{first:g}+"
    return f"{first:g}" if end == first + 1 else f"{first:g}-{end - 1:g}"


def _check_groups(place: str, first: np.ndarray, end: np.ndarray) -> None:
    for at in np.flatnonzero(end[:-1] != first[1:])[:1]:
        pair = f"{_group(first[at], end[at])} and {_group(first[at + 1], end[at + 1])}"
        if end[at] < first[at + 1]:
            raise DataError(
                f"{place}: there is a gap in age between {pair}. Add the missing ages, or pool survey records "
                "with age_groups=[60, 65, ...]."
            )
        raise DataError(
            f"{place}: the age groups {pair} overlap, as a total does with its parts. Leave the total out with "
            "labels={'age': {label: None}}. A group written 60-65 includes age 65; [60,65) does not."
        )


def _as_shares(rows: Rows, place: str, own: pd.DataFrame, sums: pd.DataFrame, absent: list[str]) -> pd.DataFrame:
    """``sums`` with the remainder in the absent state, if there is one, once every group adds up to one."""
    given = sums.drop(columns=absent)
    for group, state in np.argwhere(given.isna().to_numpy())[:1]:
        ages = _group(*sums.index[group])
        raise DataError(f"{place}: ages {ages} have no share for {given.columns[state]!r}. Add it, as 0 if it is.")
    parts = own.groupby(["age", "end"])["amount"].size()
    for group in parts.index[parts < parts.max()][:1]:
        raise DataError(f"{place}: ages {_group(*group)} lack a label that the others have. Add it, as 0 if it is.")
    totals = given.sum(axis=1)
    wrong = totals > 1 + 1e-9 if absent else (totals - 1).abs() > _ROUNDING
    for group, total in totals[wrong].head(1).items():
        lines = rows.table.ledger.places(own["line"][own["age"] == group[0]].to_numpy())
        raise DataError(
            f"{place}: the shares at ages {_group(*group)} add up to {total:.4g}, which "
            f"{'exceeds' if total > 1 else 'is less than'} one ({lines}). Each person is in exactly one state: "
            "correct the shares, or leave out a label that is a total of others."
        )
    if absent:
        return sums.assign(**{absent[0]: (1 - totals).clip(lower=0)})
    rows.table.ledger.note("rounded shares were scaled to add up to one", ((totals - 1).abs() > 1e-6).sum())
    return sums


def interpolate(name: str, surveys: Surveys, grid: Grid, census: Grid, people: np.ndarray) -> np.ndarray:
    """Shares (years, profiles, ages, living states) on the grid.

    ``people`` is the population on ``census``, which has the grid's years and all the ages that are known.
    The two surveys around a year are each spread over ages and then mixed. That equals filling in the years
    first, and also serves when the surveys have different age groups.
    """
    for (year, profile), survey in surveys.items():
        if survey.first[0] > grid.ages[0] or survey.end[-1] <= grid.ages[-1]:
            raise DataError(
                f"{name}, {describe_cell(grid.profiles, year, profile)}: there is a gap in age, since the groups "
                f"cover {_group(survey.first[0], survey.end[-1])} and {grid.ages[0]:g}-{grid.ages[-1]:g} is needed. "
                "Add the missing groups, or narrow the range with ages=[youngest, oldest]."
            )
    survey_years = sorted({year for year, _ in surveys})
    shares = np.zeros((*grid.shape, next(iter(surveys.values())).shares.shape[1]))
    for (year, profile), survey in surveys.items():
        weights = np.interp(grid.years, survey_years, np.equal(survey_years, year))
        for at in np.flatnonzero(weights):
            centres = _mean_ages(survey, census.ages, people[at, profile])
            shares[at, profile] += weights[at] * _over_ages(grid.ages, centres, survey.shares)
    return shares


def _mean_ages(survey: Survey, ages: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Each group's population-weighted mean age; its middle where the population does not cover it."""
    weights = ((ages >= survey.first[:, None]) & (ages < survey.end[:, None])) * np.nan_to_num(people)
    is_open = np.isinf(survey.end)
    middle = np.where(is_open, survey.first, (survey.first + survey.end - 1) / 2)
    covered = weights.any(1) & (survey.first >= ages[0]) & (is_open | (survey.end <= ages[-1] + 1))
    return np.divide(weights @ ages, weights.sum(1), out=middle, where=covered)


def _over_ages(ages: np.ndarray, centres: np.ndarray, shares: np.ndarray) -> np.ndarray:
    spread = np.stack([np.interp(ages, centres, column) for column in shares.T], axis=1)
    for edge, inner, outside in ((0, 1, ages < centres[0]), (-1, -2, ages > centres[-1])) if len(centres) > 1 else ():
        slope = (shares[edge] - shares[inner]) / (centres[edge] - centres[inner])
        change = (ages[outside, None] - centres[edge]) * slope
        # Past the outermost groups a falling share decays geometrically: a straight line would cross zero.
        decayed = shares[edge] * np.exp(np.minimum(change, 0) / np.maximum(shares[edge], 1e-12))
        spread[outside] = decayed + np.maximum(change, 0)
    return spread / spread.sum(1, keepdims=True)
