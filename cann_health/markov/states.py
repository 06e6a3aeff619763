"""The graph of states and the transitions between them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cann_health.errors import DataError, unknown

ARROW = "->"


@dataclass(frozen=True, init=False)
class StateSpace:
    """A state graph, given by its transitions: ``StateSpace(["healthy->disabled", "healthy->dead"])``.

    A state with no way out is absorbing; the others are living. ``names`` lists the living states first,
    each group in order of first appearance, and every matrix in the package follows that order.
    """

    transitions: tuple[str, ...]

    def __init__(self, transitions: Iterable[str]) -> None:
        if isinstance(transitions, str):
            transitions = [transitions]
        # A set would make the first state, from which answers start, differ from one run to the next.
        if isinstance(transitions, set | frozenset) or not isinstance(transitions, Iterable):
            raise DataError(f"The state graph is a list of transitions, such as ['alive->dead']; got {transitions!r}.")
        names = tuple(_tidy(transition) for transition in transitions)
        if not names:
            raise DataError("The state graph is empty. Give at least one transition, such as 'alive->dead'.")
        repeated = [name for name in names if names.count(name) > 1]
        if repeated:
            raise DataError(f"The transition {repeated[0]!r} is listed twice. List each transition once.")
        object.__setattr__(self, "transitions", names)

    @cached_property
    def _ends(self) -> list[list[str]]:
        return [transition.split(ARROW) for transition in self.transitions]

    @cached_property
    def living(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(origin for origin, _ in self._ends))

    @cached_property
    def absorbing(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(target for _, target in self._ends if target not in self.living))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return self.living + self.absorbing

    @cached_property
    def origins(self) -> list[int]:
        """For each transition, the position in ``names`` of the state that it leaves."""
        return [self.names.index(origin) for origin, _ in self._ends]

    @cached_property
    def targets(self) -> list[int]:
        """For each transition, the position in ``names`` of the state that it enters."""
        return [self.names.index(target) for _, target in self._ends]

    @cached_property
    def reachable(self) -> np.ndarray:
        """(states, states) booleans: whether some path, perhaps of no moves, leads from row to column."""
        step = np.eye(len(self.names), dtype=bool)
        step[self.origins, self.targets] = True
        return np.linalg.matrix_power(step, len(self.names))

    def position(self, state: object) -> int:
        """The position of a state in ``names``."""
        if str(state) not in self.names:
            raise unknown("state", state, self.names)
        return self.names.index(str(state))

    def transition_position(self, transition: str) -> int:
        name = _tidy(transition)
        if name not in self.transitions:
            raise unknown("transition", transition, self.transitions)
        return self.transitions.index(name)


def _tidy(transition: str) -> str:
    ends = [end.strip() for end in str(transition).split(ARROW)]
    if len(ends) != 2 or not all(ends):
        shell = " A shell takes > for its own: put quotes around the whole argument." * str(transition).endswith("-")
        raise DataError(f"{transition!r} is not a transition. Write it as 'from->to'.{shell}")
    if ends[0] == ends[1]:
        raise DataError(f"{transition!r} leads from a state to itself. Staying needs no transition: remove it.")
    return ARROW.join(ends)
