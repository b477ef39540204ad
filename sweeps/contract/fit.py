"""When a fit counts as converged, and where a store records how its fit went.

The engine writes the record, and the analysis `posterior` reads it. `engine/fitting/summary.py`
lists its keys.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

# The root's attribute that holds the record, as JSON.
ATTRIBUTE = "fit"
# The attribute that marks each analysis of such a store if the fit has not converged, and its note.
UNCONVERGED = "fit_not_converged"
UNCONVERGED_TEXT = (
    "The fit has NOT converged, so no result of this study can be trusted. The notes of the "
    "analysis `posterior` say why."
)
# Vehtari et al. (2021) advise these limits for R-hat and for the effective sample size.
MOST_R_HAT = 1.01
LEAST_EFFECTIVE_SIZE = 400
# The share of the posterior within every interval and band.
LEVEL = 0.95


def rests_on_unconverged_fit(attrs: Mapping[Any, Any]) -> bool:
    """Return whether a store, or an analysis of one, has the draws of an unconverged fit."""
    record = stored_fit(attrs)
    return bool(attrs.get(UNCONVERGED)) or (record is not None and not record["converged"])


def stored_fit(attrs: Mapping[Any, Any]) -> dict[str, Any] | None:
    """Return the record of a store's fit, or None if it has no fit, or none that has ended."""
    return dict(json.loads(attrs[ATTRIBUTE])) if ATTRIBUTE in attrs else None
