"""Transition matrices of very many intervals, for any graph.

The intervals are the last dimension, so a product of small matrices is a few passes over long vectors. That is
several times as fast as the batched products of ``kernels``, which take over where intensities are extreme.
"""

import math
from typing import Any

import torch
from torch import Tensor

from cann_health.markov.kernels import generator, transition_and_occupancy
from cann_health.markov.states import StateSpace

# Sixteen terms, in four groups of four, give the exponential of a matrix of norm one to 1e-13.
_SERIES = [[1 / math.factorial(4 * group + power) for power in range(4)] for group in range(4)]
# Rounding doubles with each squaring, so an interval with more expected moves than this is not squared up here.
_STIFF = 256.0


def transition_block(states: StateSpace, log_intensity: Tensor, years: Tensor, size: int) -> Tensor:
    """exp(Qt) among the first ``size`` states, (from, to, intervals), which include all the living ones.

    ``log_intensity`` is (transitions, intervals). Adding the largest rate of exit to the diagonal leaves no
    negative entry, so nothing cancels and small probabilities keep their digits.
    """
    rates = generator(states, log_intensity.T)
    amounts = rates[:, :size, :size].permute(1, 2, 0).contiguous() * years
    shift = -amounts.detach().diagonal().amin(1)
    stiff = (shift > _STIFF).nonzero().squeeze(1)
    if len(stiff):
        amounts, shift = amounts.index_fill(2, stiff, 0.0), shift.index_fill(0, stiff, 0.0)
    squarings = max(math.frexp(float(shift.max()))[1], 0)
    identity = torch.eye(size, dtype=amounts.dtype, device=amounts.device)[..., None]
    matrix = _series((amounts + identity * shift) / 2**squarings, identity) * (-shift / 2**squarings).exp()
    for _ in range(squarings):
        matrix = _product(matrix, matrix)
    if len(stiff):
        careful, _ = transition_and_occupancy(rates[stiff], years[stiff])
        matrix = matrix.index_copy(2, stiff, careful[:, :size, :size].permute(1, 2, 0))
    return matrix


def _series(matrix: Tensor, identity: Tensor) -> Tensor:
    """The exponential's series in six products (Paterson and Stockmeyer's scheme)."""
    square = _product(matrix, matrix)
    fourth = _product(square, square)
    powers = torch.stack([identity.expand_as(matrix), matrix, square, _product(square, matrix)])
    *groups, total = (matrix.new_tensor(_SERIES) @ powers.flatten(1)).view_as(powers)
    for group in reversed(groups):
        total = group + _product(fourth, total)
    return total


class _Product(torch.autograd.Function):
    """left @ right for each interval. Its gradients are products too, which autograd alone would not see."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor) -> Tensor:
        context.save_for_backward(left, right)
        pairs = zip(left.split(1, dim=1), right, strict=True)
        product = torch.mul(*next(pairs), out=left.new_empty(left.shape))
        for column, row in pairs:
            product.addcmul_(column, row)
        return product

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        left, right = context.saved_tensors
        return _product(gradients[0], right.transpose(0, 1)), _product(left.transpose(0, 1), gradients[0])


_product = _Product.apply
