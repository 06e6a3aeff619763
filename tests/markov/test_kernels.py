import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from cann_health.markov.kernels import generator, transition_and_occupancy
from cann_health.markov.states import StateSpace


def complete_graph(living):
    return StateSpace([f"{a}->{b}" for a in range(living) for b in range(living + 1) if a != b])


def test_generator_holds_each_intensity_at_its_transition():
    states = StateSpace(["well->ill", "well->dead", "ill->well"])
    rates = generator(states, torch.tensor([0.1, 0.2, 0.7], dtype=torch.float64).log())
    np.testing.assert_allclose(rates, [[-0.3, 0.1, 0.2], [0.7, -0.7, 0], [0, 0, 0]])


@pytest.mark.parametrize("living", [1, 2, 4, 9])
def test_kernels_equal_scipys_exponential_of_the_augmented_generator(living):
    states, size, random = complete_graph(living), living + 1, np.random.default_rng(living)
    rates = generator(states, torch.from_numpy(random.normal(-2, 2, (5, 3, len(states.transitions)))))
    years = np.array([0.0, 0.4, 7.0])
    augmented = np.zeros((5, 3, 2 * size, 2 * size))
    augmented[..., :size, :size], augmented[..., :size, size:] = rates, np.eye(size)
    expected = expm(augmented * years[:, None, None])[..., :size, :]
    np.testing.assert_allclose(
        torch.cat(transition_and_occupancy(rates, torch.tensor(years)), -1), expected, atol=1e-10
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-800, 800) | st.floats(-5, 5), min_size=9, max_size=9), st.floats(0, 50))
def test_rows_sum_to_one_however_large_the_intensities(log_intensity, years):
    rates = generator(complete_graph(3), torch.tensor(log_intensity, dtype=torch.float64))
    transition, occupancy = transition_and_occupancy(rates, torch.tensor(years, dtype=torch.float64))
    assert (transition >= 0).all() and (occupancy >= 0).all()
    np.testing.assert_allclose(transition.sum(-1), 1, atol=1e-12)
    np.testing.assert_allclose(occupancy.sum(-1), years, atol=1e-10)


def test_an_enormous_intensity_leaves_its_neighbour_in_the_batch_exact():
    rates = generator(complete_graph(1), torch.tensor([[np.log(0.02)], [500.0]], dtype=torch.float64))
    transition, occupancy = transition_and_occupancy(rates, torch.ones(2, dtype=torch.float64))
    assert transition[0, 0, 0] == pytest.approx(np.exp(-0.02), rel=1e-12)
    assert occupancy[0, 0, 0] == pytest.approx(-np.expm1(-0.02) / 0.02, rel=1e-12)


def test_gradients_equal_finite_differences():
    log_intensity = torch.tensor([-1.0, 0.5, -2.0, 1.0], dtype=torch.float64, requires_grad=True)
    years = torch.tensor(1.5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda logs, span: transition_and_occupancy(generator(complete_graph(2), logs), span), (log_intensity, years)
    )
