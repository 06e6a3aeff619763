import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from cann_health.markov.kernels import generator, transition_and_occupancy
from cann_health.markov.many_states import transition_block
from cann_health.markov.states import StateSpace
from cann_health.markov.two_states import two_state_transition

RECOVERY = StateSpace(["well->ill", "ill->well", "well->dead", "ill->dead"])
# Each is (forth, back, first exit, second exit), times the length of the interval.
EQUAL_RATES = [(0.2, 0.0, 0.1, 0.3), (0.3, 0.3, 0.3, 0.3), (4.0, 4.0, 1.0, 1.0), (30.0, 0.0, 10.0, 40.0)]
OTHERS = [(0.2, 0.0, 0.1, 0.3 + 1e-9), (1.0, 0.0, 1.0, 0.0), (1.0, 0.0, 1.0 + 1e-7, 0.0), (0.05, 0.4, 0.02, 7.0)]


def closed_form(amounts):
    return two_state_transition(amounts[:2], amounts[2:])


def column(amounts):
    return torch.tensor(amounts, dtype=torch.float64)[:, None]


@pytest.mark.parametrize("amounts", [*EQUAL_RATES, *OTHERS, (1e-12, 1e-9, 1e-10, 1e-8), (1e6, 1e5, 0.01, 200.0)])
def test_every_entry_has_the_digits_of_a_high_precision_exponential(amounts):
    with mpmath.workdps(60):
        forth, back, first, second = map(mpmath.mpf, amounts)
        exact = mpmath.expm(mpmath.matrix([[-forth - first, forth], [back, -back - second]]))
    np.testing.assert_allclose(closed_form(column(amounts))[..., 0], np.array(exact.tolist(), dtype=float), rtol=1e-12)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(-12, 5) | st.sampled_from([-1.0, 0.0, 1.0]), min_size=4, max_size=4))
def test_closed_form_equals_both_general_kernels(log_intensities):
    log_intensity, years = column(log_intensities), torch.tensor([0.7], dtype=torch.float64)
    ours = closed_form(log_intensity.exp() * years)
    whole, _ = transition_and_occupancy(generator(RECOVERY, log_intensity.T), years)
    np.testing.assert_allclose(ours, transition_block(RECOVERY, log_intensity, years, 2), rtol=1e-9)
    np.testing.assert_allclose(ours[..., 0], whole[0, :2, :2], atol=1e-12)


@pytest.mark.parametrize("amounts", [*EQUAL_RATES, *OTHERS])
def test_first_and_second_derivatives_are_those_of_the_matrix_exponential(amounts):
    mix = torch.tensor([[1.0, -2.0], [3.0, 0.5]], dtype=torch.float64)

    def ours(at):
        return (closed_form(at[:, None])[..., 0] * mix).sum()

    def theirs(at):
        forth, back, first, second = at
        rates = torch.stack([-forth - first, forth, back, -back - second]).view(2, 2)
        return (torch.linalg.matrix_exp(rates) * mix).sum()

    at = column(amounts)[:, 0]
    for derivative in (torch.autograd.functional.jacobian, torch.autograd.functional.hessian):
        expected = derivative(theirs, at)
        np.testing.assert_allclose(derivative(ours, at), expected, atol=1e-8 * float(expected.abs().max()))
