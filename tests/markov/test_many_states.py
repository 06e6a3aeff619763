import numpy as np
import pytest
import torch
from scipy.linalg import expm

from cann_health.markov.many_states import transition_block
from cann_health.markov.states import StateSpace

GRAPH = StateSpace(["a->b", "b->a", "b->c", "c->b", "a->dead", "c->dead", "b->left"])


def rate_matrix(log_intensity):
    rates = np.zeros((5, 5))
    rates[GRAPH.origins, GRAPH.targets] = np.exp(log_intensity)
    return rates - np.diag(rates.sum(1))


@pytest.mark.parametrize("size", [3, 5])
def test_mild_and_stiff_intervals_side_by_side_match_scipy(size):
    random = np.random.default_rng(0)
    log_intensity, years = random.uniform(-6, 2, (7, 40)) + np.linspace(0, 7, 40), random.uniform(0.01, 1, 40)
    ours = transition_block(GRAPH, torch.tensor(log_intensity), torch.tensor(years), size).permute(2, 0, 1)
    theirs = np.stack([expm(rate_matrix(each) * span) for each, span in zip(log_intensity.T, years, strict=True)])
    np.testing.assert_allclose(ours, theirs[:, :size, :size], atol=1e-11)


def test_a_rare_jump_over_a_state_keeps_its_digits():
    log_intensity = torch.full((7, 1), np.log(1e-10), dtype=torch.float64)
    matrix = transition_block(GRAPH, log_intensity, torch.ones(1, dtype=torch.float64), 3)
    assert float(matrix[0, 2]) == pytest.approx(1e-20 / 2, rel=1e-8, abs=0)


def test_first_and_second_derivatives_match_finite_differences():
    log_intensity = torch.tensor(np.random.default_rng(1).uniform(-2, 1, (7, 2)), requires_grad=True)

    def block(at):
        return transition_block(GRAPH, at, torch.tensor([0.4, 1.0], dtype=torch.float64), 3)

    assert torch.autograd.gradcheck(block, log_intensity, fast_mode=True)
    assert torch.autograd.gradgradcheck(block, log_intensity, fast_mode=True)
