"""The Poisson likelihood of counts with exposure, and Wang's log-rate loss."""

import torch
from torch import Tensor

from cann_health.data.counts import Counts
from cann_health.likelihoods.base import Batch, Likelihood, LinearPredictor, Tally
from cann_health.markov.kernels import MOST_LOG_INTENSITY


def _rows(table: Tensor, cells: Tensor | None) -> Tensor:
    # Several times as fast as table[cells].
    return table if cells is None else torch.embedding(table, cells)


class PoissonLikelihood(Likelihood):
    """events ~ Poisson(exposure x intensity) for each cell and transition. Its points are the cells."""

    separable = True
    events: Tensor
    exposure: Tensor
    log_rate: Tensor
    saturated: Tensor

    def __init__(self, counts: Counts) -> None:
        super().__init__(counts.states, counts.cells, counts.units)
        events, exposure = torch.tensor(counts.events), torch.tensor(counts.exposure)
        self.register_buffer("events", events, persistent=False)
        self.register_buffer("exposure", exposure, persistent=False)
        # Zero where there is no event, so that events * log_rate is 0 there and not 0 * -inf.
        self.register_buffer("log_rate", torch.where(events > 0, events / exposure, 1.0).log(), persistent=False)
        saturated = torch.xlogy(events, events) - events - torch.lgamma(events + 1)
        self.register_buffer("saturated", saturated, persistent=False)

    def deviance(self, log_intensity: Tensor, cells: Tensor | None = None) -> Tensor:
        """The Poisson deviance of each cell and transition; zero where there is no exposure."""
        events = _rows(self.events, cells)
        expected = _rows(self.exposure, cells) * log_intensity.clamp(max=MOST_LOG_INTENSITY).exp()
        return 2 * (events * (_rows(self.log_rate, cells) - log_intensity - 1) + expected)

    def squared_log_error(self, log_intensity: Tensor, cells: Tensor | None = None) -> Tensor:
        """The squared error of the log crude rate; zero where there is no event, and so no such rate."""
        return (_rows(self.log_rate, cells) - log_intensity).square() * (_rows(self.events, cells) > 0)

    def by_unit(self, log_intensity: Tensor) -> Tensor:
        return self.saturated - self.deviance(log_intensity) / 2

    def batch(self, units: Tensor) -> Batch:
        return Batch(units, lambda log_intensity: self.deviance(log_intensity, units))

    def scored(self) -> Tensor:
        return (self.exposure > 0).double()

    def tally(self, unit_weights: Tensor) -> Tally:
        return Tally(self.events * unit_weights[:, None], self.exposure * unit_weights[:, None], exact=True)

    def metrics(self, log_intensity: Tensor, unit_weights: Tensor) -> dict[str, Tensor]:
        at_risk = unit_weights @ (self.exposure > 0).double()
        with_events = unit_weights @ (self.events > 0).double()
        return super().metrics(log_intensity, unit_weights) | {
            "deviance": unit_weights @ self.deviance(log_intensity) / at_risk,
            "log_mse": unit_weights @ self.squared_log_error(log_intensity) / with_events,
            "log_mse_left_out": (at_risk - with_events).round().long(),
        }

    def derivatives(self, predictor: LinearPredictor, weights: Tensor, unit_weights: Tensor) -> tuple[Tensor, Tensor]:
        tally = self.tally(unit_weights)
        expected = tally.exposure * predictor(weights).clamp(max=MOST_LOG_INTENSITY).exp()
        return predictor.gradient(tally.events - expected), predictor.information(expected)


class LogRateLoss(PoissonLikelihood):
    """Trains on the squared error of log crude rates. It cannot see cells with no event, so it biases upward."""

    def batch(self, units: Tensor) -> Batch:
        return Batch(units, lambda log_intensity: self.squared_log_error(log_intensity, units))

    def scored(self) -> Tensor:
        return (self.events > 0).double()
