import pytest
import torch

from cann_health.fitting.newton import maximise


def climb(objective, start):
    def derivatives(at):
        return torch.autograd.functional.jacobian(objective, at), -torch.autograd.functional.hessian(objective, at)

    return maximise(objective, derivatives, torch.tensor(start, dtype=torch.float64))


def test_it_climbs_rosenbrocks_ridge_from_where_the_curvature_is_wrong():
    maximum = climb(lambda at: -((1 - at[0]) ** 2) - 100 * (at[1] - at[0] ** 2) ** 2, [-1.0, 3.0])
    assert maximum.converged
    assert maximum.point.tolist() == pytest.approx([1, 1])
    assert maximum.inverse_information.flatten().tolist() == pytest.approx([0.5, 1, 1, 2.005])


def test_a_direction_with_no_maximum_ends_with_a_huge_variance():
    maximum = climb(lambda at: -at[0].exp() - (at[1] - 2) ** 2, [0.0, 0.0])
    assert maximum.converged
    assert maximum.inverse_information[0, 0] > 1e8
    assert float(maximum.point[1]) == pytest.approx(2)


def test_an_objective_with_no_bound_is_not_called_converged():
    assert not climb(lambda at: at.sum(), [0.0]).converged
