"""How far a channel estimate is from the truth."""

from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import finite_array
from igops.errors import InputError


def normalized_errors(estimate: Any, truth: Any) -> Array:
    """Return ‖Ĝ − G‖² / ‖G‖² for each user and snapshot.

    Both arguments are (snapshot, user, antenna, subcarrier), and the result is (snapshot, user). Either
    leading axis may be left out.
    """
    estimate, truth = finite_array("estimate", estimate), finite_array("truth", truth)
    if estimate.shape != truth.shape or truth.ndim < 2 or not truth.size:
        raise InputError(
            f"estimate has shape {estimate.shape} and truth {truth.shape}. "
            "Give both as (snapshot, user, antenna, subcarrier), with no empty axis."
        )
    ratios = np.empty(truth.shape[:-2])
    for index in np.ndindex(ratios.shape):
        # One matrix at a time in double precision: with path loss, squares can underflow in single.
        exact = truth[index].astype(np.complex128)
        error = estimate[index] - exact
        power = np.vdot(exact, exact).real
        if power == 0:
            raise InputError(f"truth is all zeros at index {list(index)}, so it has no NMSE. Leave it out.")
        ratios[index] = np.vdot(error, error).real / power
    return ratios


def nmse_db(estimate: Any, truth: Any) -> float:
    """Return the mean of ‖Ĝ − G‖² / ‖G‖² over users and snapshots, in decibels.

    Both arguments are (snapshot, user, antenna, subcarrier). Either leading axis may be left out.
    """
    mean = float(normalized_errors(estimate, truth).mean())
    return 10 * float(np.log10(mean)) if mean > 0 else -np.inf
