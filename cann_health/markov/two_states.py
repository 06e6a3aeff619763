"""The transition matrix between two living states, in closed form. Differentiable at equal rates too."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

# Up to a squared gap of one, nine terms give cosh and sinh to rounding.
_SERIES = [[1 / math.factorial(2 * order + odd) for order in range(9)] for odd in (0, 1)]


def two_state_transition(moves: Tensor, exits: Tensor) -> Tensor:
    """exp(Qt) among two living states, (from, to, intervals).

    ``moves`` (2, intervals) is each state's intensity towards the other, and ``exits`` its intensity towards
    the absorbing states, both times the interval's length. The eigenvalues of Qt are -mean +- gap, and

        exp(Qt) = exp(-mean) (cosh(gap) I + sinh(gap) / gap (Qt + mean I)).

    Both functions are series in the squared gap, so equal rates need no root and no division.
    """
    forth, back = moves
    first, second = moves + exits
    lean = (first - second) / 2
    squared_gap = torch.addcmul(forth * back, lean, lean)
    near = squared_gap.clamp(max=2.0)
    powers = near.new_ones(len(_SERIES[0]), len(near))
    for lower, higher in pairwise(powers):
        torch.mul(lower, near.detach(), out=higher)
    even, odd = _Polynomials.apply(near, powers, near.new_tensor(_SERIES)) * (lean - first).exp()
    tilt = lean * odd
    matrix = torch.stack([even - tilt, forth * odd, back * odd, even + tilt])
    far = (squared_gap > 1).nonzero().squeeze(1)
    if len(far):
        matrix = matrix.index_copy(1, far, _far_apart(moves[:, far], exits[:, far]))
    return matrix.view(2, 2, -1)


class _Polynomials(torch.autograd.Function):
    """Polynomials in ``x``, from its powers. Each derivative is one product more, where Horner's rule takes dozens."""

    @staticmethod
    def forward(context: Any, x: Tensor, powers: Tensor, coefficients: Tensor) -> Tensor:
        context.save_for_backward(x, powers, coefficients)
        return coefficients @ powers

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        x, powers, coefficients = context.saved_tensors
        derived = coefficients[:, 1:] * torch.arange(1, len(powers), device=x.device)
        return (gradients[0] * _Polynomials.apply(x, powers[:-1], derived)).sum(0), None, None


def _far_apart(moves: Tensor, exits: Tensor) -> Tensor:
    """The four entries where the eigenvalues differ, as sums of positive terms: nothing cancels or overflows."""
    (forth, back), (first_exit, second_exit) = moves, exits
    first, second = moves + exits
    lean = (first - second) / 2
    gap = (forth * back + lean * lean).sqrt()
    fast = (first + second) / 2 + gap
    slow = (first_exit * second + forth * second_exit) / fast
    odd = (-slow).exp() * -(-2 * gap).expm1() / (2 * gap)
    # Not abs(), whose slope of zero at equal rates would be wrong here.
    leans_first = lean > 0
    wide = gap + torch.where(leans_first, lean, -lean)
    narrow = forth * back / wide
    first_share = torch.where(leans_first, narrow, wide)
    second_share = torch.where(leans_first, wide, narrow)
    floor = (-fast).exp()
    return torch.stack([floor + first_share * odd, forth * odd, back * odd, floor + second_share * odd])
