"""Beginning a fit from another model, of this population or another."""

import pandas as pd
from torch import Tensor

from cann_health.errors import DataError, listing, warn
from cann_health.markov.states import StateSpace
from cann_health.models.base import IntensityModel
from cann_health.models.encoding import Encoder
from cann_health.models.stack import Architecture, Stack


def matching_transitions(start: IntensityModel, states: StateSpace) -> list[int]:
    """For each of our transitions, the start's of the same name. A start with only one lends it to all."""
    theirs = start.states.transitions
    if len(theirs) == 1:
        return [0] * len(states.transitions)
    missing = [name for name in states.transitions if name not in theirs]
    if missing:
        raise DataError(
            f"start has no transition {listing(missing)}; it has {listing(theirs, most=40)}. "
            "Give the states the same names as in that model."
        )
    return [theirs.index(name) for name in states.transitions]


def start_log_intensity(start: IntensityModel, states: StateSpace, points: pd.DataFrame) -> Tensor:
    """The start's log intensities at our points, as starting values. What it cannot read there is held fixed."""
    points = points.copy()
    for variable in start.variables:
        if variable.kind == "category":
            known = points.get(variable.name, pd.Series("", index=points.index)).astype(str)
            points[variable.name] = known.where(known.isin(variable.levels), variable.levels[0])
        elif variable.name not in points:
            points[variable.name] = (variable.low + variable.high) / 2
    return start.log_intensities(points)[:, matching_transitions(start, states)]


def adopt_networks(theirs: Stack, their_encoder: Encoder, encoder: Encoder, architecture: Architecture) -> Stack:
    """The same networks on our features. A new feature has no weight; one that we lack is held at its mean."""
    lacking = {feature.variable for feature in their_encoder.features} - {f.variable for f in encoder.features}
    if lacking:
        warn(f"The start's network uses {listing(sorted(lacking))}, which this fit lacks: it is held at its mean.")
    shared = {
        encoder.features.index(feature): position
        for position, feature in enumerate(their_encoder.features)
        if feature in encoder.features
    }
    ours = Stack(len(theirs), architecture)
    tensors, their_tensors = ours.state_dict(), theirs.state_dict()
    for name in tensors.keys() - {"hidden.0.weight", "expert_weight"}:
        tensors[name].copy_(their_tensors[name])
    tensors["hidden.0.weight"][..., list(shared)] = their_tensors["hidden.0.weight"][..., list(shared.values())]
    for slot, feature in enumerate(architecture.expert):
        if shared.get(feature) in theirs.architecture.expert:
            their_slot = theirs.architecture.expert.index(shared[feature])
            tensors["expert_weight"][..., slot] = their_tensors["expert_weight"][..., their_slot]
    return ours
