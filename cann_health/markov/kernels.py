"""Matrix kernels of a Markov process whose intensities are constant over an interval. All differentiable."""

import math

import torch
from torch import Tensor

from cann_health.markov.states import StateSpace

# At exp(40) a year a stay lasts a nanosecond, so a cap there changes no answer and nothing overflows.
MOST_LOG_INTENSITY = 40.0
_SERIES_TERMS = 12
_SERIES_RADIUS = 0.25


def generator(states: StateSpace, log_intensity: Tensor) -> Tensor:
    """The generator Q, (..., states, states), of log intensities (..., transitions). Its rows sum to zero."""
    size = len(states.names)
    pattern = log_intensity.new_zeros(len(states.transitions), size, size)
    each = range(len(states.transitions))
    pattern[each, states.origins, states.targets] = 1.0
    pattern[each, states.origins, states.origins] = -1.0
    intensity = log_intensity.clamp(max=MOST_LOG_INTENSITY).exp()
    return (intensity @ pattern.flatten(1)).unflatten(-1, (size, size))


def transition_and_occupancy(generator: Tensor, years: Tensor) -> tuple[Tensor, Tensor]:
    """exp(Qt), and its integral from 0 to t: the expected years in each state.

    ``generator`` is (..., states, states), per year, and ``years`` is (...). Row i of each result starts
    in state i. A short series covers a fraction of the interval, which is then doubled. Each doubling
    rescales the rows to sum to one; without that, rounding doubles too and large intensities overflow.
    """
    step = years[..., None, None]
    exits = -(generator.detach() * step.detach()).diagonal(dim1=-2, dim2=-1)
    largest = float(exits.max()) if exits.numel() else 0.0
    doublings = math.ceil(math.log2(max(largest / _SERIES_RADIUS, 1.0)))
    step = step / 2.0**doublings
    scaled = generator * step
    identity = torch.eye(generator.shape[-1], dtype=generator.dtype, device=generator.device)
    series = identity + scaled / (_SERIES_TERMS + 1)
    for order in range(_SERIES_TERMS, 1, -1):
        series = identity + scaled @ series / order
    transition = identity + scaled @ series
    occupancy = series * step
    for _ in range(doublings):
        occupancy = occupancy + transition @ occupancy
        transition = transition @ transition
        transition = transition / transition.sum(-1, keepdim=True)
    return transition, occupancy
