"""The search for the least deviation, within bounds and constraints.

The deviation is a sum of squares with long flat valleys, where a quasi-Newton method crawls. So a trust-region
least-squares fit comes first, with any breach of a constraint as a further residual. SciPy's SLSQP then meets
the constraints exactly, in coordinates that the first stage's curvature has made round.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from cann_health.fitting.prevalence.constraints import Rule
from cann_health.fitting.prevalence.descent import least_squares
from cann_health.fitting.prevalence.problem import PrevalenceProblem

MET = 1e-6
"""A slack above minus this is met."""
BINDS = 1e-4
_MOST_STEPS = 100
_MOST_ROUNDS = 4
# A relative change of this size in every proportion is finer than any census, so the search need not see it.
_RESOLUTION = 1e-6


@dataclass(frozen=True)
class Bounds:
    """On the problem's coefficients."""

    low: np.ndarray
    high: np.ndarray


class Search:
    """Minimises deviation + ``penalty`` x |weights - start|^2.

    A rule covers every cell, and few cells matter. So only the ``watched`` ones are passed to the optimisers,
    and any other that turns out to be in breach joins them for another round.
    """

    def __init__(
        self,
        problem: PrevalenceProblem,
        start: np.ndarray,
        penalty: float,
        rules: Sequence[Rule],
        bounds: Bounds | None,
    ) -> None:
        self.problem, self.start, self.rules, self.bounds = problem, start, rules, bounds
        self.pull = penalty**0.5
        self.floor = problem.deviation.of_relative_error(_RESOLUTION)
        self.converged = False
        self.watched = np.concatenate([np.zeros(0, dtype=bool), *(_first_watched(rule) for rule in rules)])
        self._at = lru_cache(maxsize=1)(self._evaluate)
        self._slopes_at = lru_cache(maxsize=1)(self._differentiate)
        self.box, self.box_limits = np.zeros((0, len(start))), np.zeros(0)
        if bounds is not None:
            scaled = problem.units[:, None] * problem.to_coefficients
            self.box = np.concatenate([scaled, -scaled])
            self.box_limits = np.concatenate([problem.units * bounds.low, -problem.units * bounds.high])

    def run(self) -> np.ndarray:
        # Breaches cost little at first, so that a start far from them can still move; then they dominate.
        scale = self.problem.deviation.of_relative_error(1.0) ** 0.5
        weights = self._least_squares(self.start, 0.01 * scale)
        if self.slack(weights).min(initial=0) < -MET or self.values(weights)[1].min(initial=0) < -MET:
            self._watch_breaches(weights)
            weights = self._least_squares(weights, 0.3 * scale)
            for _ in range(_MOST_ROUNDS):
                self._watch_breaches(weights)
                weights = self._slsqp(weights)
                if not self._watch_breaches(weights):
                    break
        if self.bounds is None:
            return weights
        coefficients = (self.problem.to_coefficients @ weights).clip(self.bounds.low, self.bounds.high)
        return np.linalg.solve(self.problem.to_coefficients, coefficients)

    def slack(self, weights: np.ndarray) -> np.ndarray:
        """Of every rule in every cell, end to end."""
        return self._slack(self.problem.yearly(weights)).numpy()

    def values(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residuals, with the penalty's; and the slack of the watched cells and of the bounds."""
        return self._at(weights.tobytes())

    def slopes(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of ``values``."""
        return self._slopes_at(weights.tobytes())

    def _slack(self, yearly: Tensor) -> Tensor:
        return torch.cat([yearly.new_zeros(0), *(rule.slack(yearly) for rule in self.rules)])

    def _outputs(self, yearly: Tensor) -> Tensor:
        return torch.cat([self.problem.deviation.residuals(yearly), self._slack(yearly)[np.flatnonzero(self.watched)]])

    def _evaluate(self, key: bytes) -> tuple[np.ndarray, np.ndarray]:
        weights = np.frombuffer(key).copy()
        outputs = self._outputs(self.problem.yearly(weights)).numpy()
        return self._split(outputs, self.pull * (weights - self.start), self.box @ weights - self.box_limits)

    def _differentiate(self, key: bytes) -> tuple[np.ndarray, np.ndarray]:
        jacobian = self.problem.jacobian(self._outputs, np.frombuffer(key).copy())
        return self._split(jacobian, self.pull * np.eye(len(self.start)), self.box)

    def _split(self, outputs: np.ndarray, pulls: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        residuals, slack = np.split(outputs, [len(outputs) - self.watched.sum()])
        return np.concatenate([residuals, pulls]), np.concatenate([slack, box])

    def _watch_breaches(self, weights: np.ndarray) -> bool:
        breached = (self.slack(weights) < -MET) & ~self.watched
        self.watched |= breached
        self._at.cache_clear()
        self._slopes_at.cache_clear()
        return bool(breached.any())

    def _least_squares(self, origin: np.ndarray, stiffness: float) -> np.ndarray:
        def residuals(weights: np.ndarray) -> np.ndarray:
            misfit, slack = self.values(weights)
            return np.concatenate([misfit, stiffness * slack.clip(max=0)])

        def jacobian(weights: np.ndarray) -> np.ndarray:
            misfit, slack = self.slopes(weights)
            return np.concatenate([misfit, stiffness * slack * (self.values(weights)[1] < 0)[:, None]])

        weights, self.converged = least_squares(residuals, jacobian, origin, self.floor)
        return weights

    def _slsqp(self, origin: np.ndarray) -> np.ndarray:
        """The constrained minimum; or ``origin``, the least-squares compromise, if the constraints conflict."""
        (misfit, slack), (jacobian, _) = self.values(origin), self.slopes(origin)
        size = misfit @ misfit + 1e6 * self.floor
        curvature, directions = np.linalg.eigh(2 * jacobian.T @ jacobian / size)
        # The added curvature keeps the first steps short in directions that the data leave free.
        to_weights = directions / np.sqrt(curvature.clip(0) + 0.01)

        def at(point: np.ndarray) -> np.ndarray:
            return origin + to_weights @ point

        def objective(point: np.ndarray) -> float:
            return float(np.square(self.values(at(point))[0]).sum() / size)

        def gradient(point: np.ndarray) -> np.ndarray:
            return 2 * self.values(at(point))[0] @ self.slopes(at(point))[0] @ to_weights / size

        constraints = {
            "type": "ineq",
            "fun": lambda point: self.values(at(point))[1] + MET / 10,
            "jac": lambda point: self.slopes(at(point))[1] @ to_weights,
        }
        options = {"maxiter": _MOST_STEPS, "ftol": MET / 2}
        result = minimize(
            objective, np.zeros_like(origin), jac=gradient, method="SLSQP", constraints=constraints, options=options
        )
        if not self.values(at(result.x))[1].min() >= max(slack.min(), -BINDS) and slack.min() < -MET:
            return origin
        self.converged = bool(result.success)
        return at(result.x)


def _first_watched(rule: Rule) -> np.ndarray:
    """Cells with limits of their own; or else those of the first and last year, at every tenth age and the oldest."""
    if not isinstance(rule.name, str):
        return np.ones(len(rule.cells), dtype=bool)
    year, _, age = rule.cells.T
    return np.isin(year, [year.min(), year.max()]) & (((age - age.min()) % 10 == 0) | (age == age.max()))
