"""Multi-state health models, from data to healthy life expectancy. Use as ``import cann_health as ch``."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Resolved on first use, so that importing the package and asking for help do not wait for torch.
_HOMES = {
    "DataError": "errors",
    "DataWarning": "errors",
    "IntensityModel": "models.base",
    "StateSpace": "markov.states",
    "compare": "studies.comparison",
    "fit": "fitting.fit",
    "life_expectancy": "projection.expectancy",
    "load": "models.loading",
    "occupancy": "projection.probabilities",
    "premiums": "projection.pricing",
    "published": "models.published",
    "read_counts": "data.counts",
    "read_panel": "data.panel",
    "read_prevalence": "data.prevalence",
    "simulate": "projection.simulation",
    "sullivan": "projection.life_table",
    "transition_probabilities": "projection.probabilities",
}

__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cann_health' has no attribute {name!r}")
    # Models sit below the likelihoods and cannot import them; loading these lets any model score data.
    import_module("cann_health.likelihoods.choice")
    return getattr(import_module(f"cann_health.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
