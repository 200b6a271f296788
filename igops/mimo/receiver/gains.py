"""Each antenna's gain against a prediction of what it should hear: dead antennas, changed ones and gain control."""

from dataclasses import dataclass

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.noise import SIGNIFICANT, NoiseShape

_LEAST_CHANGE = 1e-3  # squared. A choice: an antenna that is 3% off costs nothing above an NMSE of -30 dB on it.


@dataclass(frozen=True, eq=False)
class GainFit:
    """Weighted least squares of heard = gain · predicted, for each antenna. All fields are (antenna,)."""

    gain: Array
    precision: Array  # one over the variance of ``gain``, if the weights are one over the variances of the errors

    @classmethod
    def of(cls, heard: Array, predicted: Array, weights: Array) -> "GainFit":
        """Fit (antenna, sample) values, with weights that broadcast to them."""
        precision = np.sum(squared_magnitude(predicted) * weights, axis=1, dtype=np.float64) + 1e-300
        correlation = np.sum(predicted.conj() * heard * weights, axis=1, dtype=np.complex128)
        return cls(np.asarray(correlation / precision), np.asarray(precision))

    def posterior(self, variance: Array) -> Array:
        """Return the posterior mean of gains whose prior has a mean of 1 and this variance."""
        return np.asarray(1 + (self.gain - 1) * self.precision * variance / (1 + self.precision * variance))


def antenna_gains(received: Array, predicted: Array, known: Array, *, on_trial: bool = False) -> Array:
    """Return each antenna's gain against the others: 1 unless it is clearly not, and 0 for a dead antenna.

    ``predicted`` is the (antenna, tone) signal for gains of 1, from an estimate that took them to be ``known``.
    ``on_trial``, a new suspect gets 0 as well, so that the next estimate predicts it from the others alone.
    """
    received, predicted = received.astype(np.complex128), predicted.astype(np.complex128)
    weights = 1 / NoiseShape.measure((received - predicted)[None], directions=False).tones
    fit = GainFit.of(received, predicted, weights)
    noise = squared_magnitude(received - fit.gain[:, None] * predicted) @ weights / len(weights)
    usual = np.median(fit.gain.real) + 1j * np.median(fit.gain.imag)
    if len(known) < 3 or abs(usual) < 0.2:  # no majority, or no prediction to speak of
        return np.ones(len(known))
    # A misfit is not white, so the scatter between antennas is a second measure of chance.
    variance, distance = noise / fit.precision, squared_magnitude(fit.gain - usual)
    odd = distance > np.maximum(SIGNIFICANT * np.maximum(variance, np.median(distance)), _LEAST_CHANGE)
    # A wrong antenna pulls the prediction away from its neighbours too, so the worst goes first.
    change = squared_magnitude(fit.gain / usual - known) * odd
    odd &= (known != 1) | (change > 0.3 * change.max())
    dead = (squared_magnitude(fit.gain) <= SIGNIFICANT * variance + 1e-6) | ((known == 1) & on_trial)
    return np.where(odd, np.where(dead, 0, fit.gain / usual), 1) if odd.any() else np.ones(len(known))
