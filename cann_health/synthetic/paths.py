"""Exact life paths under a model."""

import numpy as np
import pandas as pd

from cann_health.models.base import IntensityModel


def draw_moves(
    model: IntensityModel, people: pd.DataFrame, until: np.ndarray, generator: np.random.Generator
) -> pd.DataFrame:
    """The moves (person, age, state) of ``people`` (age, year, state as a position, covariates) up to ``until``."""
    states = model.states
    age, state = people["age"].to_numpy(copy=True), people["state"].to_numpy(copy=True)
    birth = (people["year"] - people["age"]).to_numpy()
    moves = []
    while len(going := np.flatnonzero((age < until) & (state < len(states.living)))):
        whole = np.floor(age[going])
        rates = model.log_intensities(people.iloc[going].assign(age=whole, year=birth[going] + whole)).exp().numpy()
        waits = np.where(state[going, None] == states.origins, generator.exponential(size=rates.shape) / rates, np.inf)
        stop = np.minimum(whole + 1, until[going])
        reached = age[going] + waits.min(1)
        age[going] = np.minimum(reached, stop)
        moved = going[reached < stop]
        state[moved] = np.array(states.targets)[waits.argmin(1)[reached < stop]]
        moves.append(pd.DataFrame({"person": moved, "age": age[moved], "state": state[moved]}))
    return pd.concat(moves, ignore_index=True)
