"""The densities at which the terms of a model balance are the model's own."""

import numpy as np

from sweeps.numerics.dynamics.near_zero import exact_near_zero
from sweeps.numerics.dynamics.scales import balancing_densities
from sweeps.numerics.trace import Recording


def test_what_keeps_a_divisor_from_zero_is_no_balance():
    """It would spread the further starts of two sexes over 280 powers of ten."""

    def sexes(v):
        females, males = v[:2]
        births, deaths = 4 * females * males / (females + males), 1 + 1e-3 * (females + males)
        return [births - deaths * females, births - deaths * males]

    recording = exact_near_zero(Recording(sexes, 3), 2, 3)
    x = np.full((1, 2), 0.5)
    powers = balancing_densities(recording, x, x > 0, np.empty((1, 0)))
    np.testing.assert_array_equal(powers, [[3], [3]])
