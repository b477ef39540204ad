"""The parts of evolution, each against a closed form: speeds, survivors and the tree."""

import numpy as np
import pytest

import sweeps
from sweeps.ecology.evolution.history import EVENTS, History
from sweeps.ecology.evolution.requests import SettlingReply, survivors
from sweeps.ecology.evolution.selection import MutationScale, selection_at
from tests.support.evolution import evolved, study

approx = pytest.approx


def reply_to(sets, mutants, growth, abundance=1.0, holds=lambda x: True, error=0.0):
    """Answer one point's request, with `growth(mutants, residents)` as the community."""
    return SettlingReply(
        np.array([holds(x) for x in sets]),
        np.array([growth(y, x) for y, x in zip(mutants, sets, strict=True)]),
        np.full(mutants.shape, error),
        np.broadcast_to(abundance, sets.shape),
    )


def answered(asking, growth, **community):
    """Run a generator to its end."""
    reply = None
    try:
        while True:
            reply = reply_to(*asking.send(reply), growth, **community)
    except StopIteration as end:
        return end.value


def selection(x, growth, pinned=False, **community):
    """The selection at one point, or None if its residents do not hold together."""

    def ask(_, request):
        reply = reply_to(request.residents[0], request.mutants[0], growth, **community)
        return SettlingReply(*(values[None] for values in reply)), np.array([True])

    fineness = MutationScale(2.0**-10, np.ones(1), discounts_error=np.array([False]))
    with np.errstate(all="ignore"):
        speeds, holds, _ = selection_at(np.array([x]), fineness, ask, np.arange(1))
    return speeds.at(0).without(np.full(len(x), pinned)) if holds[0] else None


def between(y, x):
    """The gradient is x₁ − x₂ at the lower resident, and x₂ − x₁ at the upper."""
    return (y - x[0]) * (y - x[1])


def test_each_type_moves_at_its_share_of_the_abundance_times_its_gradient():
    speeds = selection([0.2, 0.7], between, abundance=[6.0, 2.0])
    assert speeds.velocity == approx([0.75 * -0.5, 0.25 * 0.5])
    assert speeds.jacobian == approx(np.array([[0.75, -0.75], [-0.25, 0.25]]))
    assert speeds.smooth.all()


def test_types_without_any_abundance_count_alike():
    assert selection([0.2, 0.7], between, abundance=0.0).velocity == approx([-0.25, 0.25])


def test_the_commoner_type_evolves_faster_along_the_whole_tree():
    """Two types approach their optima, 0.4 and 0.6, at rates in the ratio of their abundances."""

    def two_niches(residents, x):
        upper = x > 0.5
        same_niche = residents[:, None, :] & (upper[:, :, None] == upper[:, None, :])
        rivals, rival = same_niche.sum(axis=2), (same_niche * x[:, None, :]).sum(axis=2)
        both = residents.sum(axis=1, keepdims=True) > 1
        optimum = np.where(both, np.where(upper, 0.6, 0.4), np.where(upper, 0.9, 0.1))
        return {
            "persists": (rivals <= 1).all(axis=1),
            "growth": np.where(rivals, (rival - optimum) ** 2, 1) - (x - optimum) ** 2,
            "abundance": np.where(upper, 1.0, 3.0),
        }

    model = sweeps.model(community=two_niches)(lambda x: x)
    (point,) = evolved(study({}, 0, 1, 0.1, 2, model))
    assert point["x"] == approx([0.4, 0.6])
    arrival = point["tree_event"].tolist().index(EVENTS.index("arrives"))
    times, traits = point["tree_time"], point["tree_trait"]
    upper = arrival + np.flatnonzero((traits[arrival:] > 0.65) & (traits[arrival:] < 0.89))
    lower = np.interp(times[upper], times[:arrival], traits[:arrival])
    assert len(upper) > 5
    assert (0.4 - lower) / 0.3 == approx(((traits[upper] - 0.6) / 0.3) ** 3, abs=1e-4)


@pytest.mark.parametrize(
    ("up", "down", "velocity"), [(2, -5, 2), (-2, 5, -5), (-2, -5, 0), (2, 5, -3)]
)
def test_at_a_kink_only_a_side_whose_mutants_grow_counts(up, down, velocity):
    speeds = selection([0.5], lambda y, x: np.where(y > x, up, down) * np.abs(y - x))
    assert not speeds.smooth.any()
    assert speeds.slopes[0] == approx([up, down])
    assert speeds.velocity == approx([velocity])


@pytest.mark.parametrize(
    ("x", "slope", "velocity"), [(0, -1, 0), (0, 1, 1), (1, 1, 0), (1, -1, -1)]
)
def test_a_type_at_an_end_of_the_range_can_only_move_in(x, slope, velocity):
    assert selection([float(x)], lambda y, x: slope * (y - x)).velocity == approx([velocity])


def test_a_small_bias_of_all_growth_rates_is_no_selection():
    speeds = selection([0.5], lambda y, x: 5e-5 - (y - x) ** 2)
    assert speeds.smooth.all()
    assert speeds.velocity.tolist() == [0]


def test_a_type_stays_if_it_is_pinned_or_its_mutants_differ_by_less_than_the_error():
    assert not selection([0.2, 0.7], between, pinned=True).velocity.any()
    assert not selection([0.2, 0.7], between, error=2e-3).velocity.any()
    assert selection([0.2, 0.7], between, error=5e-4).velocity.all()


def test_a_nudge_that_kills_the_type_is_left_out_of_the_jacobian():
    def towards_one(y, x):
        return (y - x) * 2 * (1 - x)

    assert selection([0.5], towards_one, holds=lambda x: x[0] <= 0.5).jacobian.item() == approx(-2)
    assert selection([0.6], towards_one, holds=lambda x: x[0] <= 0.5) is None


@pytest.mark.parametrize(
    ("abundance", "growth", "error", "kept"),
    [
        ([1, 2, 3], -1, 0, [1, 2]),
        ([3, 1, 2], -1, 0, [0, 2]),
        ([3, 2, 1], 1e-10, 0, [0, 1]),
        ([3, 2, 1], 0.1, 0.2, [0, 1]),
        ([3, 2, 1], 1e-8, 0, None),
    ],
)
def test_the_survivors_are_the_largest_uninvaded_set_without_the_rarest(
    abundance, growth, error, kept
):
    asking = survivors(np.array([0.1, 0.5, 0.9]), np.array(abundance), 1.0)
    left = answered(asking, lambda y, x: growth + 0 * y, holds=lambda x: len(x) < 3, error=error)
    assert kept == (None if left is None else left.tolist())


def lineages(history):
    _, traits, codes = history.tree(100)
    return [(EVENTS[c], x) for c, x in zip(codes, traits, strict=True) if EVENTS[c] != "moves"]


@pytest.mark.parametrize(("mutant", "slot"), [(0.4, 0), (0.6, 1)])
def test_a_mutant_that_replaces_its_parent_does_not_fork_the_tree(mutant, slot):
    history = History(0.5)
    history.invade(mutant, 0, np.array([slot]))
    assert lineages(history) == [("founded", 0.5), ("lives", mutant)]
    assert history.x.tolist() == [mutant]


def test_a_branch_starts_at_its_parent_and_may_merge_again():
    history = History(0.5)
    history.invade(0.4, 0, np.array([0, 1]))
    history.keep(np.array([1]), merging=True)
    assert lineages(history) == [
        ("founded", 0.5),
        ("lives", 0.5),
        ("branches", 0.5),
        ("merges", 0.4),
    ]
