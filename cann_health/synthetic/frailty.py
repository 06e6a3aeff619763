"""Synthetic counts from Fu, Sherris and Xu's frailty model for China, at the size of the CLHLS. Not real data."""

import numpy as np
import pandas as pd
import torch

from cann_health.arguments import require_number, require_whole
from cann_health.data.counts import Counts
from cann_health.models.published import published

SOURCE = "synthetic counts from fu_clhls_frailty (not real data)"
# Person-years (healthy, disabled) in the period that each year starts. The first five are from Hanewald, Li and
# Shao's table of exposure; they have no sixth, which is taken as two thirds of the fifth.
_PERSON_YEARS = {
    1998: (10_860, 3_222),
    2000: (11_457, 2_995),
    2002: (28_361, 5_122),
    2005: (27_866, 4_116),
    2008: (29_431, 4_782),
    2011: (19_600, 3_200),
}
_AGES = np.arange(65, 106)
# Rough shapes of the sample (healthy, disabled), in which the oldest old are over-represented.
_MEAN_AGE, _AGE_SPREAD, _FEMALE_SHARE = np.array([86.0, 97.0]), np.array([12.0, 9.0]), np.array([0.54, 0.71])


def frailty_counts(scale: float = 1.0, seed: int = 0) -> Counts:
    """Poisson events by age, period and sex, under a new path of the factor for each seed."""
    return draw_frailty_counts(scale, seed)[0]


def draw_frailty_counts(scale: float, seed: int) -> tuple[Counts, np.ndarray]:
    """The counts, and the path behind them: a random walk from 0 in the year before the first period."""
    scale = require_number("scale", scale, 0.001, 1000)
    model, generator = published("fu_clhls_frailty"), np.random.default_rng(require_whole("seed", seed, 0))
    years = np.array(list(_PERSON_YEARS))
    cells = pd.MultiIndex.from_product([years, _AGES, [0, 1]], names=["year", "age", "female"]).to_frame(index=False)
    by_age = np.exp(-(((_AGES[:, None] - _MEAN_AGE) / _AGE_SPREAD) ** 2) / 2)
    by_sex = np.array([1 - _FEMALE_SHARE, _FEMALE_SHARE])
    by_state = np.einsum("ps,as,fs->pafs", np.array(list(_PERSON_YEARS.values())), by_age / by_age.sum(0), by_sex)
    exposure = scale * by_state.reshape(len(cells), -1)[:, model.states.origins]
    path = (generator.standard_normal(len(years)) * np.sqrt(np.diff(years, prepend=years[0] - 1))).cumsum()
    factor = torch.from_numpy(path.repeat(len(cells) // len(years)))
    log_intensity = model.log_intensities(cells) + factor[:, None] * model.get_parameter("loadings").detach()
    events = generator.poisson(exposure * log_intensity.exp().numpy()).astype(float)
    return Counts.of_cells(cells[["age", "year", "female"]], model.states, events, exposure, SOURCE), path
