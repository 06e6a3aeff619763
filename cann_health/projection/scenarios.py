"""The intensities along a course, as fitted or as drawn from their uncertainty, and the intervals that result."""

from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import stdtrit
from torch import Tensor

from cann_health.arguments import as_list, require_choice, require_number, require_whole
from cann_health.errors import DataError
from cann_health.models.base import IntensityModel
from cann_health.projection.course import Course

Sources = str | Sequence[str]
Figures = Mapping[str, np.ndarray]
Statistic = Callable[[Tensor, np.ndarray], Tensor]
"""From log intensities (cases, steps, transitions) and each case's row of the profiles to (cases, ...)."""

# Matrix entries in one block of cases. This bounds memory, and keeps the kernels' work in the cache.
_BLOCK = 2**17
_PATHS_AT_ONCE = 250


@dataclass(frozen=True)
class Uncertainty:
    """What varies between draws. With no ``sources`` there is one draw: the model as it was fitted."""

    sources: tuple[str, ...] = ()
    draws: int = 1
    level: float = 0.95
    seed: int = 0

    @classmethod
    def of(cls, sources: Sources | None, draws: int, level: float, seed: int) -> "Uncertainty":
        names = () if sources is None else tuple(as_list(sources))
        for name in names:
            require_choice("source of uncertainty", name, ["parameters", "frailty"])
        if not 0 < require_number("level", level) < 1:
            raise DataError(f"level must lie between 0 and 1, as in level=0.95, and got {level!r}.")
        count = require_whole("draws", draws, 2, 1_000_000)
        seed = require_whole("seed", seed, 0, 2**63 - 1)
        return cls(names, count if names else 1, level, seed)

    @property
    def seed_of_lives(self) -> int:
        """Not ``seed`` itself: lives would then repeat the numbers of a user who drew the profiles from that seed."""
        return int(np.random.SeedSequence(self.seed).spawn(1)[0].generate_state(1, np.uint64)[0])

    @staticmethod
    def quantile(drawn: np.ndarray, probability: float) -> np.ndarray:
        """Over the first axis, leaving out the draws that have no value."""
        missing = np.isnan(drawn)
        empty = missing.all(0)
        find = np.nanquantile if missing.any() else np.quantile
        # Order statistic i of n stands at i / (n + 1); NumPy's default would narrow the interval of few replicas.
        return np.where(empty, np.nan, find(np.where(empty, 0.0, drawn), probability, axis=0, method="weibull"))

    def bounds(self, drawn: np.ndarray, most: float | np.ndarray = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the interval of ``drawn`` (draws, ...), a figure that lies between 0 and ``most``."""
        count, tail = len(drawn), (1 - self.level) / 2
        if (count + 1) * tail >= 1 - 1e-9:
            return self.quantile(drawn, tail), self.quantile(drawn, 1 - tail)
        # Even the extremes of so few draws span less than the level, so Student's t stands in for their tails.
        margin = stdtrit(count - 1, 1 - tail) * drawn.std(0, ddof=1) * np.sqrt(1 + 1 / count)
        return np.maximum(drawn.mean(0) - margin, 0), np.minimum(drawn.mean(0) + margin, most)

    def columns(self, fitted: Figures, drawn: Figures, shares: Container[str] = ()) -> list[tuple[str, np.ndarray]]:
        """Each figure as fitted (1, rows), then the intervals of its draws (draws, rows). ``shares`` stop at 1."""
        columns = [(name, values[0]) for name, values in fitted.items()]
        for name, values in drawn.items() if self.sources else ():
            if "frailty" in self.sources:
                columns.append((f"{name}_mean", values.mean(0)))
            lower, upper = self.bounds(values, 1.0 if name in shares else np.inf)
            columns += [(f"{name}_lower", lower), (f"{name}_upper", upper)]
        return columns


@dataclass(frozen=True)
class Cases:
    """Some members of the profiles, each under one draw."""

    draw: np.ndarray
    member: np.ndarray
    log_intensity: Tensor
    """(cases, steps, transitions)."""


def cases(model: IntensityModel, course: Course, uncertainty: Uncertainty) -> Iterator[Cases]:
    """Every member under every draw, in blocks. A draw is the same for all members."""
    size = max(_BLOCK // (course.steps * len(model.states.names) ** 2), 1)
    waiting: list[Cases] = []
    count = 0
    for piece in _pieces(model, course, uncertainty, size):
        waiting.append(piece)
        count += len(piece.draw)
        if count >= size / 2:
            yield _joined(waiting)
            waiting, count = [], 0
    if waiting:
        yield _joined(waiting)


def average(model: IntensityModel, course: Course, uncertainty: Uncertainty, statistic: Statistic) -> np.ndarray:
    """(draws, rows, ...): the statistic's weighted mean over each row's members."""
    profiles, total, draws = course.profiles, np.empty(0), 0
    for block in cases(model, course, uncertainty):
        rows = profiles.row[block.member]
        values = statistic(block.log_intensity, rows).numpy()
        if not draws:
            total = np.zeros((uncertainty.draws, len(profiles), *values.shape[1:]))
        np.add.at(total, (block.draw, rows), (values.T * profiles.weight[block.member]).T)
        draws = max(draws, block.draw.max() + 1)
    return total[:draws]


def fitted_and_drawn(
    model: IntensityModel, course: Course, uncertainty: Uncertainty, statistic: Statistic
) -> tuple[np.ndarray, np.ndarray]:
    """The ``average`` for the model as fitted, and under the draws."""
    fitted = average(model, course, Uncertainty(), statistic)
    return fitted, average(model, course, uncertainty, statistic) if uncertainty.sources else fitted


def _pieces(model: IntensityModel, course: Course, uncertainty: Uncertainty, size: int) -> Iterator[Cases]:
    everyone = np.arange(len(course.profiles.row))
    blocks = np.split(everyone, everyone[size::size])
    generator = torch.Generator().manual_seed(uncertainty.seed)
    models = model.parameter_draws(uncertainty.draws, generator) if "parameters" in uncertainty.sources else [model]
    if "parameters" in uncertainty.sources and len(models) < 2:
        raise DataError("One bootstrap replica shows no spread. Fit more: ch.fit(data, name, bootstrap=50).")
    if "frailty" not in uncertainty.sources:
        for draw, drawn in enumerate(models):
            for members in blocks:
                yield Cases(np.full(len(members), draw), members, course.log_intensities(drawn, members))
        return
    for drawn, own in zip(models, np.array_split(np.arange(uncertainty.draws), len(models)), strict=True):
        for draws in np.split(own, range(_PATHS_AT_ONCE, len(own), _PATHS_AT_ONCE)):
            seed = int(torch.randint(2**62, (), generator=generator))
            for members in blocks:
                yield from _under_frailty(drawn, course, members, draws, seed, size)


def _under_frailty(
    model: IntensityModel, course: Course, members: np.ndarray, draws: np.ndarray, seed: int, size: int
) -> Iterator[Cases]:
    """The paths come from the seed alone, so a profile meets the same ones whichever others are asked for."""
    if course.year is None:
        raise DataError("Frailty paths run over calendar years. Pass the starting one, as in year=2020.")
    years, position = np.unique(course.year[course.profiles.row[members]], return_inverse=True)
    shifts = model.frailty_draws(torch.from_numpy(years), len(draws), torch.Generator().manual_seed(seed))
    if shifts is None:
        raise DataError("This model has no frailty factor. Remove 'frailty' from uncertainty, or fit one.")
    central, at_once = course.log_intensities(model, members), max(size // len(members), 1)
    for first, some in enumerate(shifts.detach().cpu().split(at_once)):
        log_intensity = central + some[:, position.reshape(len(members), -1)]
        own = draws[first * at_once :][:at_once]
        yield Cases(own.repeat(len(members)), np.tile(members, len(own)), log_intensity.flatten(0, 1))


def _joined(pieces: Sequence[Cases]) -> Cases:
    return Cases(
        np.concatenate([piece.draw for piece in pieces]),
        np.concatenate([piece.member for piece in pieces]),
        torch.cat([piece.log_intensity for piece in pieces]),
    )
