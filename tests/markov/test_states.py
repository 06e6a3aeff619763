import pytest

import cann_health as ch


def test_living_states_come_first_and_a_state_with_no_way_out_is_absorbing():
    states = ch.StateSpace(["a->dead", "a -> b", "b->a", "b->lapsed"])
    assert states.names == ("a", "b", "dead", "lapsed")
    assert states.absorbing == ("dead", "lapsed")
    assert states.transitions[1] == "a->b"


def test_reachability_follows_chains_and_not_their_reverse():
    states = ch.StateSpace(["a->b", "b->c"])
    assert states.reachable.tolist() == [[True, True, True], [False, True, True], [False, False, True]]


@pytest.mark.parametrize(
    ("transitions", "cause"),
    [([], "empty"), (["a->b", "a -> b"], "twice"), (["a->a"], "itself"), (["a-b"], "from->to"), (["a->"], "from->to")],
)
def test_a_malformed_graph_is_refused(transitions, cause):
    with pytest.raises(ch.DataError, match=cause):
        ch.StateSpace(transitions)


@pytest.mark.parametrize("given", [{"well->ill", "ill->well"}, None])
def test_a_graph_must_be_listed_in_order(given):
    with pytest.raises(ch.DataError, match="is a list of transitions"):
        ch.StateSpace(given)
