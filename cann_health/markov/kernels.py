"""Matrix kernels of a Markov process whose intensities are constant over an interval. All differentiable."""

import math

import torch
from torch import Tensor

from cann_health.markov.states import StateSpace

# At exp(40) a year a stay lasts a nanosecond, so a cap there changes no answer and nothing overflows.
MOST_LOG_INTENSITY = 40.0
_SERIES_RADIUS = 0.25
# The sum of A^k / (k + 1)! up to k = 12, as a cubic in A^3 whose coefficients are these sums of I, A, A^2 and A^3.
_SERIES = [
    [(power < 3 or block == 3) / math.factorial(3 * block + power + 1) for power in range(4)] for block in range(4)
]
_MOST_STATES_BY_ENTRY = 7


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
    generator, step = torch.broadcast_tensors(generator, years[..., None, None])
    shape, size = generator.shape, generator.shape[-1]
    step = step[..., 0, 0].reshape(-1)
    scaled = generator.reshape(-1, size, size).permute(1, 2, 0).contiguous() * step
    largest = -float(scaled.detach().amin()) if scaled.numel() else 0.0
    if not math.isfinite(largest):
        largest = 0.0  # Let the NaN through to the result, where a line search or a check will see it.
    doublings = math.ceil(math.log2(max(largest / _SERIES_RADIUS, 1.0)))
    scaled = scaled / 2.0**doublings
    identity = torch.eye(size, dtype=scaled.dtype, device=scaled.device)[..., None].expand_as(scaled)
    square = _product(scaled, scaled)
    cube = _product(square, scaled)
    *blocks, series = torch.tensordot(scaled.new_tensor(_SERIES), torch.stack([identity, scaled, square, cube]), 1)
    for block in reversed(blocks):
        series = _product(cube, series, plus=block)
    transition = _product(scaled, series, plus=identity)
    occupancy = series * (step / 2.0**doublings)
    for _ in range(doublings):
        occupancy = _product(transition, occupancy, plus=occupancy)
        transition = _product(transition, transition)
        transition = transition / transition.sum(1, keepdim=True)
    return transition.permute(2, 0, 1).contiguous().view(shape), occupancy.permute(2, 0, 1).contiguous().view(shape)


def _product(left: Tensor, right: Tensor, plus: Tensor | None = None) -> Tensor:
    """left @ right + plus for matrices (states, states, batch).

    With the batch last each entry is one long vector, which for few states is several times as fast as ``bmm``.
    """
    if len(left) > _MOST_STATES_BY_ENTRY:
        total = (left.permute(2, 0, 1).contiguous() @ right.permute(2, 0, 1).contiguous()).permute(1, 2, 0)
        return total if plus is None else total + plus
    (column, row), *others = zip(left[:, :, None].unbind(1), right.unbind(0), strict=True)
    total = column * row if plus is None else torch.addcmul(plus, column, row)
    for column, row in others:
        total = torch.addcmul(total, column, row)
    return total
