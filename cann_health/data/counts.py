"""Events and exposure by transition and cell."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from cann_health.data.base import Data
from cann_health.markov.states import ARROW, StateSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class Counts(Data):
    """Rows of ``from, to, events, exposure, age, [year], covariates``; exposure in person-years.

    A cell is one combination of age, year and covariates. Rows are never merged: where a transition has
    the same combination again, the repeat belongs to a cell of its own.
    """

    unit_name = "cell"

    def to_counts(self) -> "Counts":
        return self

    @cached_property
    def cells(self) -> pd.DataFrame:
        """Age, year and covariates, one row per cell."""
        _, first_rows = np.unique(self.unit_of_row, return_index=True)
        variables = ["age", *(["year"] if self.has_year else []), *self.covariates]
        return self.frame.iloc[first_rows][variables].reset_index(drop=True)

    @cached_property
    def events(self) -> np.ndarray:
        """(cells, transitions), zero where a cell has no row for a transition."""
        return self._by_cell("events")

    @cached_property
    def exposure(self) -> np.ndarray:
        """(cells, transitions) person-years, zero where a cell has no row for a transition."""
        return self._by_cell("exposure")

    def _by_cell(self, column: str) -> np.ndarray:
        names = self.frame["from"].astype(str) + ARROW + self.frame["to"].astype(str)
        transition = pd.Index(self.states.transitions).get_indexer(names)
        table = np.zeros((self.units, len(self.states.transitions)))
        table[self.unit_of_row, transition] = self.frame[column]
        return table


def read_counts(
    source: str | Path | pd.DataFrame,
    states: StateSpace | None = None,
    *,
    covariates: Sequence[str] = (),
    columns: Mapping[str, str] | None = None,
    test: str | None = None,
) -> Counts:
    table = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
    table = table.rename(columns={theirs: ours for ours, theirs in (columns or {}).items()})
    table = table[table["exposure"] > 0].reset_index(drop=True)
    variables = ["age", *(["year"] if "year" in table else []), *covariates]
    repeat = table.groupby(["from", "to", *variables]).cumcount()
    cell = table.groupby([*variables, repeat]).ngroup().to_numpy()
    held_out = None if test is None else table.groupby(cell)[test].first().to_numpy(dtype=bool)
    return Counts(
        frame=table[["from", "to", "events", "exposure", *variables]],
        states=states or StateSpace((table["from"] + ARROW + table["to"]).unique()),
        covariates=tuple(covariates),
        source="DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name,
        unit_of_row=cell,
        held_out=held_out,
    )
