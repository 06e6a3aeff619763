"""Kolmogorov's forward equations, solved exactly over steps of constant intensities."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from cann_health.markov.kernels import generator, transition_and_occupancy
from cann_health.markov.states import StateSpace
from cann_health.models.base import IntensityModel
from cann_health.projection.course import Course
from cann_health.projection.scenarios import Uncertainty, average


def propagate(
    states: StateSpace, log_intensity: Tensor, widths: Tensor, start: Tensor, force: float = 0.0
) -> tuple[Tensor, Tensor]:
    """The probability of each state at each edge, and the expected years in it during each step.

    ``log_intensity`` is (cases, steps, transitions) and ``widths`` (cases, steps). ``start`` is (cases, starts,
    states), and may leave out the absorbing states. The results are (cases, steps + 1, starts, states) and
    (cases, steps, starts, states). A ``force`` of interest discounts the living states' figures to the start.
    """
    rates = generator(states, log_intensity)
    size, living = len(states.names), range(len(states.living))
    if force:
        # Discounting is one more way out, to a state of its own, so rows still sum to zero as the kernel needs.
        rates = functional.pad(rates, (0, 1, 0, 1))
        rates[..., living, living] -= force
        rates[..., living, size] = force
    transition, occupancy = transition_and_occupancy(rates, widths)
    at_edges = [functional.pad(start, (0, rates.shape[-1] - start.shape[-1]))]
    for matrix in transition.unbind(1):
        at_edges.append(at_edges[-1] @ matrix)
    probability = torch.stack(at_edges, dim=1)
    return probability[..., :size], (probability[:, :-1] @ occupancy)[..., :size]


def still_alive(model: IntensityModel, course: Course) -> float:
    """The largest share of any profile that outlives its course."""
    start = torch.from_numpy(course.profiles.start)

    def survival(log_intensity: Tensor, rows: np.ndarray) -> Tensor:
        probability, _ = propagate(model.states, log_intensity, course.widths[rows], start[rows, None])
        return probability[:, -1, 0, : start.shape[1]].sum(-1)

    return float(average(model, course, Uncertainty(), survival).max())
