import pytest
import torch
from torch import nn

import cann_health as ch


class Gompertz(ch.IntensityModel):
    def __init__(self, data):
        super().__init__(data.states, data)
        self.line = nn.Linear(1, len(data.states.transitions), dtype=torch.float64)

    def forward(self, inputs):
        return self.line((inputs[:, :1] - 80) / 10)


def test_an_own_module_reaches_the_maximum_of_the_equivalent_glm_and_gets_the_projections(curved_counts):
    module = Gompertz(curved_counts)
    before = module.line.weight.clone()
    own, glm = ch.fit(curved_counts, module), ch.fit(curved_counts, "glm", terms=["age"])
    assert own.log_likelihood(curved_counts) == pytest.approx(glm.log_likelihood(curved_counts), abs=1e-4)
    assert torch.equal(module.line.weight, before)
    profile = {"age": 70, "year": 2003, "covariates": {"female": 1, "region": "west"}, "basis": "period"}
    with pytest.warns(ch.DataWarning):
        totals = [ch.life_expectancy(model, **profile)["total"].item() for model in (own, glm)]
    assert totals[0] == pytest.approx(totals[1], abs=1e-3)


def test_frozen_parameters_stay_and_an_early_stop_is_reported(curved_counts):
    module = Gompertz(curved_counts)
    module.line.weight.requires_grad_(False)
    with pytest.warns(ch.DataWarning, match="after 2 steps"):
        fitted = ch.fit(curved_counts, module, steps=2)
    assert torch.equal(fitted.line.weight, module.line.weight)
    assert not torch.equal(fitted.line.bias, module.line.bias)


def test_mistakes_with_an_own_module_are_explained(curved_counts, tmp_path):
    module = Gompertz(curved_counts)
    with pytest.raises(ch.DataError, match="state_dict"):
        module.save(tmp_path)
    with pytest.raises(ch.DataError, match="start=model"):
        ch.fit(curved_counts, ch.fit(curved_counts, "glm"))
    module.line = nn.Linear(1, 2, dtype=torch.float64)
    with pytest.raises(ch.DataError, match=r"must give \(rows, transitions\)"):
        ch.fit(curved_counts, module)


def test_a_trained_model_works_inside_a_float32_network(curved_counts):
    model = ch.fit(curved_counts, "cmet", epochs=1, members=1)
    inputs = model.encode(curved_counts.cells)
    expected = model(inputs).detach()
    output = nn.Sequential(model).float().train()(inputs.float())
    torch.testing.assert_close(output, expected, atol=1e-4, rtol=0)
    output.sum().backward()
    assert model.wide.weights.grad.abs().sum() > 0
