"""What every kind of data offers to the fits and the studies."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from cann_health.data.ledger import Ledger
from cann_health.markov.states import StateSpace


@dataclass(frozen=True, eq=False, kw_only=True)
class Data(ABC):
    """A checked table in one of the package's layouts.

    ``frame`` has ``age``, perhaps ``year``, and the ``covariates``: numbers, or text for categories.
    Its rows group into independent *units* (cells of counts, people of a panel), which splits keep whole.
    """

    unit_name: ClassVar[str]

    frame: pd.DataFrame = field(repr=False)
    states: StateSpace
    covariates: tuple[str, ...]
    source: str
    """Where the data came from, for messages and titles. Synthetic data says so here."""
    unit_of_row: np.ndarray = field(repr=False)
    """For each row of ``frame``, its unit, numbered from 0 without gaps."""
    held_out: np.ndarray | None = field(default=None, repr=False)
    """For each unit, whether the user's own test column holds it out."""
    left_out: dict[str, int] = field(default_factory=dict, repr=False)
    """Rows of the source that are not in ``frame``, counted by reason."""
    ledger: Ledger | None = field(default=None, repr=False)
    """What became of each row of the source; None for data that were not read, such as a subset."""

    @property
    def has_year(self) -> bool:
        return "year" in self.frame

    @property
    def units(self) -> int:
        return int(self.unit_of_row.max()) + 1

    def subset(self, units: np.ndarray) -> Self:
        """The data of some units, given as positions or as a mask. They keep their order."""
        kept = np.zeros(self.units, dtype=bool)
        kept[units] = True
        rows = kept[self.unit_of_row]
        return replace(
            self,
            frame=self.frame[rows].reset_index(drop=True),
            unit_of_row=(np.cumsum(kept) - 1)[self.unit_of_row[rows]],
            held_out=None if self.held_out is None else self.held_out[kept],
            ledger=None,
        )

    def audit(self) -> dict[str, pd.DataFrame]:
        """Tables, by title, that account for each row of the source and show what the data hold."""
        ledger = self.ledger or Ledger(self.source, used=np.arange(len(self.frame)))
        tables = {
            "Rows": ledger.rows(),
            "Parts of used rows that were left out": ledger.parts(),
            "Repairs and assumptions": pd.DataFrame(ledger.changed.items(), columns=["change", "count"]),
        }
        return {title: table for title, table in tables.items() if len(table)}

    @abstractmethod
    def to_counts(self) -> Any:
        """Events and exposure by cell, as ``Counts``: what crude rates are drawn from."""
