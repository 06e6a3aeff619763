"""Fits to cross-sections (Park and Sherris, 2023)."""

from cann_health.fitting.prevalence.fit import fit_prevalence

__all__ = ["fit_prevalence"]
