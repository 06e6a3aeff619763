"""The named models. Each is defined here once, for Python and for the command line."""

from collections.abc import Callable
from dataclasses import dataclass

from cann_health.errors import DataError, unknown
from cann_health.fitting.job import Job
from cann_health.fitting.linear import fit_linear
from cann_health.fitting.neural import fit_combined
from cann_health.fitting.options import Options, Recipe, Wide, option_names
from cann_health.models.base import IntensityModel


@dataclass(frozen=True)
class NamedModel:
    """``fit`` gives a model for each sample of a job. Users may set the options that it ``accepts``."""

    fit: Callable[[Job, Options], list[IntensityModel]]
    defaults: Callable[[Job], Options]
    accepts: frozenset[str]


_WIDE = option_names(Wide)
_NETWORK = option_names(Recipe) | {"recipe", "frozen"}


def all_variables(job: Job) -> list[str]:
    return [*job.time_scales, *job.variables.covariates]


def _age_and_time(job: Job) -> Options:
    return {"terms": ["age", "year", "age*year"] if "year" in job.time_scales else ["age"]}


def _static(job: Job) -> Options:
    return {"terms": ["age", *job.variables.covariates]}


def _trend(job: Job) -> Options:
    if "year" not in job.time_scales:
        cause = "cover only one year" if job.data.has_year else "have no column 'year'"
        raise DataError(
            f"{job.data.source}: {job.name} follows calendar time, and the data {cause}. "
            "Give data of several years (columns={'year': ...} maps another header), or fit 'static'."
        )
    return {"terms": all_variables(job)}


def _network(inputs: Callable[[Job], list[str]]) -> NamedModel:
    def defaults(job: Job) -> Options:
        return {"terms": [], "inputs": inputs(job), "expert": [], "transfer": False}

    return NamedModel(fit_combined, defaults, _NETWORK)


def _combined(expert: bool, transfer: bool) -> NamedModel:
    def defaults(job: Job) -> Options:
        variables = all_variables(job)
        return {
            "terms": variables,
            "inputs": variables,
            "expert": job.time_scales if expert else [],
            "transfer": transfer,
        }

    extras = {name for name, offered in (("expert", expert), ("source", transfer)) if offered}
    return NamedModel(fit_combined, defaults, _WIDE | _NETWORK | extras)


CATALOGUE: dict[str, NamedModel] = {
    "glm0": NamedModel(fit_linear, _age_and_time, _WIDE - {"terms"}),
    "glm": NamedModel(fit_linear, lambda job: {"terms": all_variables(job)}, _WIDE),
    "nn0": _network(lambda job: job.time_scales),
    "nn": _network(all_variables),
    "cm": _combined(expert=False, transfer=False),
    "cme": _combined(expert=True, transfer=False),
    "cmt": _combined(expert=False, transfer=True),
    "cmet": _combined(expert=True, transfer=True),
    "static": NamedModel(fit_linear, _static, _WIDE),
    "trend": NamedModel(fit_linear, _trend, _WIDE),
}

WANG_MODELS = ("glm0", "glm", "nn0", "nn", "cm", "cme", "cmt", "cmet")


def named_model(name: str) -> NamedModel:
    if name not in CATALOGUE:
        raise unknown("model", name, CATALOGUE)
    return CATALOGUE[name]
