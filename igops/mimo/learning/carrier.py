"""Finds the carrier frequency, as the ratio of the paths' Doppler shifts to the drift of their delays.

Many simulators turn their paths without moving them. There the delays show no drift, and no carrier is set.
"""

from dataclasses import replace

import numpy as np
import scipy.special

from igops.arrays import Array
from igops.mimo.model.aliases import step_correlation, votes
from igops.mimo.model.paths import Paths
from igops.mimo.model.track import Track
from igops.mimo.system.uplink import Uplink

_CARRIERS = np.geomspace(0.4e9, 72e9, 260)  # 3GPP's bands, in steps of 2%: a tenth of a cycle at five aliases
# Before the data speak, a carrier is taken to be near the usual one of its numerology: 3.5 GHz, or 28 GHz for
# TS 38.104's spacings of millimetre waves. The deviation of its log and the log odds of any other are plain choices.
_USUAL, _MILLIMETRE, _DEVIATION, _UNUSUAL = 3.5e9, dict.fromkeys((120e3, 240e3, 480e3, 960e3), 28e9), 0.2, -5
_DRIFTING = (
    1.5  # times its variance, which the mean squared drift must pass. No cluster counts beyond three deviations.
)
# Plain choices, for speed.
_FIRST, _REVIEW = 6, 8  # soundings before the first search, and between searches
_MOST_PATHS = 24  # of a user


def find_carrier(tracks: dict[int, Track], uplink: Uplink) -> None:
    """Set the carrier of the ``tracks`` that have just sounded on one sub-band, when that is due."""
    soundings, known = max(own.soundings for own in tracks.values()), max(own.carrier for own in tracks.values())
    if soundings >= _FIRST and soundings % (2 if soundings < 2 * _REVIEW else _REVIEW * (1 + (soundings > 64))) == 0:
        heard = [own for own in tracks.values() if len(own.paths)]
        # One that was found stays while the users stand still.
        if any(_drifts(own.paths) for own in heard):
            apart = np.log(_CARRIERS / _MILLIMETRE.get(uplink.subcarrier_spacing, _USUAL)) / _DEVIATION
            carriers, prior = _CARRIERS * uplink.tap_spacing, np.logaddexp(-(apart**2) / 2, _UNUSUAL)
            known = carriers[np.argmax(sum((_score(own, carriers) for own in heard), prior))]
    tracks.update({user: replace(own, carrier=float(known)) for user, own in tracks.items() if own.carrier != known})


def _drifts(paths: Paths) -> bool:
    """Say whether a user's delays move against each other by more than their errors."""
    weight = votes(paths) * (paths.age >= _FIRST)
    if weight.sum() < 1.5:
        return False
    apart = (paths.drift - np.average(paths.drift, weights=weight / paths.drift_variance)) ** 2 / paths.drift_variance
    return bool(weight @ np.minimum(apart, 9) > _DRIFTING * (weight.sum() + 1))


def _score(track: Track, carriers: Array) -> Array:
    """Return the log likelihood of each carrier, over that of shifts which are all alike or else all random."""
    paths, correlation, weight = track.paths, step_correlation(track.paths), votes(track.paths)
    size = np.abs(correlation) + 1e-9
    sure = size**2 / (size**2 + 0.7 / (np.count_nonzero(paths.precision, axis=1) + 1e-9))
    kept = np.argsort(-weight * sure)[:_MOST_PATHS]
    candidates = np.r_[0, carriers][:, None].astype(np.float32)
    held = np.exp(np.maximum(-2 * np.pi**2 * candidates**2 * paths.drift_variance[kept].astype("f"), -30))
    held *= 0.9 * sure[kept].astype("f")
    angle = 2 * np.pi * candidates * paths.drift[kept].astype("f") + np.angle(correlation[kept]).astype("f")
    agreement = 2 * np.hypot(*((held * part(angle)) @ weight[kept] for part in (np.cos, np.sin)))
    fit = np.log(scipy.special.i0e(agreement)) + agreement - held**2 @ weight[kept]
    return np.asarray(np.logaddexp(fit[1:] - max(fit[0], 0), 0) - np.log(2))
