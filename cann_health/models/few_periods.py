"""Intervals for a frailty model, whose factor is seen in only a few periods.

The factor's size rests on as many observations as there are periods, less those that the intercept and the trend
use up. Maximum likelihood understates it, and Wald's intervals take it as known, so they cover too seldom.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri, stdtr, stdtrit

from cann_health.models.design import variables_in
from cann_health.models.loglinear import LogLinear
from cann_health.models.summary import with_interval


def terms_of_time(linear: LogLinear) -> int:
    """How many columns every transition has that depend on the year alone, counting the intercept."""
    of_year = {at for at, column in enumerate(linear.columns) if variables_in(column.expression) <= {"year"}}
    return min(len(of_year.intersection(own)) for own in linear.positions)


@dataclass(frozen=True)
class FewPeriods:
    """``freedom`` is the number of ``periods`` less ``terms_of_time``. Estimates and standard errors are kept."""

    periods: int
    freedom: int

    def widen_terms(self, table: pd.DataFrame, error_given_path: pd.Series) -> pd.DataFrame:
        """Student's t on the factor's share of each variance, with Satterthwaite's degrees of freedom."""
        variance = table["std_error"] ** 2
        share = (variance - error_given_path**2).clip(lower=0)
        unbiased_share = share * self.periods / self.freedom
        error = np.sqrt(variance - share + unbiased_share)
        freedom = self.freedom / (unbiased_share / error**2).clip(lower=1e-6) ** 2
        margin = stdtrit(freedom, 0.975) * error
        table = table.assign(p_value=2 * stdtr(freedom, -table["estimate"].abs() / error))
        return with_interval(table, table["estimate"] - margin, table["estimate"] + margin)

    def widen_loadings(self, table: pd.DataFrame) -> pd.DataFrame:
        """The chi-squared interval of a standard deviation, combined in squares with the counts' own error."""
        estimate = table["estimate"]
        from_counts = ndtri(0.975) ** 2 * (table["std_error"] ** 2 - estimate**2 / (2 * self.periods)).clip(lower=0)
        least, most = np.sqrt(self.periods / chdtri(self.freedom, [0.025, 0.975]))
        inward = np.sqrt(from_counts + (estimate * min(least - 1, 0)) ** 2)
        outward = np.sqrt(from_counts + (estimate * (most - 1)) ** 2)
        below, above = np.where(estimate >= 0, [inward, outward], [outward, inward])
        return with_interval(table, estimate - below, estimate + above)
