"""Maximum-likelihood fits of a user's own module."""

from copy import deepcopy

import torch
from torch import Tensor

from cann_health.arguments import require_whole
from cann_health.data.base import Data
from cann_health.errors import DataError, warn
from cann_health.likelihoods.choice import likelihood_of, transition_order
from cann_health.models.base import IntensityModel


@torch.enable_grad()
def fit_own(data: Data, module: IntensityModel, seed: int, steps: int = 500) -> IntensityModel:
    """A copy of the module, with the parameters that require gradients at their maximum, found by L-BFGS."""
    steps = require_whole("steps", steps, 1)
    name = type(module).__name__
    if vars(type(module)).get("kind"):
        raise DataError(
            "To go on from a fitted or published model, pass it as the start: ch.fit(data, 'cmet', start=model)."
        )
    model, likelihood = deepcopy(module).eval(), likelihood_of(data)
    learning = [parameter for parameter in model.parameters() if parameter.requires_grad]
    if not learning:
        raise DataError(f"{name} has no parameter that requires gradients, so there is nothing to fit.")
    inputs, order = model.encode(likelihood.points), transition_order(model, likelihood)
    everyone = torch.ones(likelihood.units, dtype=torch.float64)
    shape = len(inputs), len(model.states.transitions)
    optimizer = torch.optim.LBFGS(
        learning, max_iter=steps, max_eval=10 * steps, tolerance_change=1e-13, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        log_intensity = model(inputs)
        if log_intensity.shape != shape:
            raise DataError(
                f"{name}.forward must give (rows, transitions), here {shape}, and gave {tuple(log_intensity.shape)}."
            )
        mean = -likelihood.total(log_intensity.double().cpu()[:, order], everyone) / likelihood.units
        mean.backward()
        return mean

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        optimizer.step(loss)
        reached = -float(loss().detach()) * likelihood.units
    optimizer.zero_grad()
    if not torch.tensor(reached).isfinite():
        raise DataError(
            f"The log-likelihood of {name} is not finite. Centre and scale its inputs, as in (age - 80) / 10."
        )
    if optimizer.state[learning[0]]["n_iter"] >= steps:
        warn(f"{name} was still improving after {steps} steps. Raise steps, unless you meant to stop early.")
    model.about = {
        "model": name,
        "data": data.source,
        "units": data.units,
        "seed": seed,
        "log_likelihood": reached,
    }
    return model
