"""A routine gives each point its own result, however long its neighbours take."""

import numpy as np

from sweeps.numerics.routine import Routine


def _doubling(p, x, turns, unread):
    # It does not leave a finished point as it is, so one run too many would show.
    doubled = 2 * x[0]
    return {
        "x": [doubled, x[1] + p[2]],
        "turns": [turns[0] + 1],
        "spare": [p[1] - doubled, 7.0],
        "again": [p[1] - doubled],
    }


def test_each_point_is_repeated_just_until_it_finishes():
    routine = Routine(_doubling, 3, {"x": 2, "turns": 1, "unread": 2})
    random = np.random.default_rng(0)
    powers = random.integers(1, 200, 5)
    constants = np.column_stack([np.full(5, np.nan), 2.0**powers, np.arange(5.0)])
    for count in (0, 1, 8, 9, 100):
        which, unread = random.integers(0, 5, count), random.random((count, 2))
        ended = routine(constants, which, x=np.ones(count), unread=unread)
        turns = powers[which]
        np.testing.assert_array_equal(ended["turns"], turns[:, None])
        np.testing.assert_array_equal(ended["x"], np.column_stack([2.0**turns, 1 + turns * which]))
        np.testing.assert_array_equal(ended["spare"], np.tile([0, 7], (count, 1)))
        np.testing.assert_array_equal(ended["unread"], unread)
