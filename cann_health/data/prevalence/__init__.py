"""Repeated cross-sections: the people in each state by year, age and covariates."""

from cann_health.data.prevalence.reading import read_prevalence
from cann_health.data.prevalence.sections import Prevalence

__all__ = ["Prevalence", "read_prevalence"]
