"""One group's values in one snapshot, with what is known of their noise."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from igops.arrays import Array
from igops.mimo.model.layout import Group
from igops.mimo.model.steering import Profile, Steering
from igops.mimo.receiver.noise import LEAST_NOISE, SPUR, NoiseShape, has_loud_direction, looks_even
from igops.mimo.receiver.noise_floor import NoiseTaps

_LEAST_NOISE = 100 * LEAST_NOISE  # of the received power, which covariances in single precision can resolve
_RISE = 1.02  # in the noise, under which interference is not sought. A choice that trades time for 0.1 dB at most.


class WhitenedObservation:
    """(antenna, tone) values of a usual ``power``, and the last snapshot's noise if there was one.

    While the noise stays even and does not rise, only its level is measured, unless the snapshot is to be ``thorough``.
    """

    def __init__(self, group: Group, values: Array, power: float, noise: NoiseShape | None, thorough: bool) -> None:
        self.group, self.values, self.power, self._least = group, values, power, _LEAST_NOISE * power
        self._usual = 0.0 if thorough or noise is None else _RISE * noise.level
        if noise is None:  # as good a guess as can be had before there are paths
            blind = NoiseShape.measure(values[None], directions=False)
            level = max(min(self._most, blind.level), self._least)
            noise = NoiseShape(level, None, np.where(blind.tones > SPUR, blind.tones * blind.level / level, 1))
        self.noise, self.steering = noise, self._steering(noise)
        self._whitened: tuple[Array, Profile] | None = None

    @cached_property
    def _taps(self) -> NoiseTaps:
        return NoiseTaps(self.group.band.indices, self.group.pilots, self.values)

    @cached_property
    def _most(self) -> float:
        return max(1.5 * self._taps.level(), self._least)

    def _steering(self, noise: NoiseShape) -> Steering:
        even = noise.is_even or not np.any(noise.tones != 1)
        return self.group.steering if even else self.group.steering.weighted(noise.tones**-0.5)

    def whitened(self) -> tuple[Array, Profile]:
        """Return the values with white noise of the variance ``noise.level``, and their profile."""
        if self._whitened is None:
            values = self.values if self.noise.is_even else np.ascontiguousarray(self.noise.whiten(self.values))
            self._whitened = values, self.steering.profile(values)
        return self._whitened

    def revise(self, residual: Array, powers: tuple[Array, Array], absorbed: float) -> tuple[Array, float, float]:
        """Measure the noise in a whitened residual, of which a fit has ``absorbed`` some dimensions.

        Return the residual as the new noise whitens it, and the logs of the changes in its level and in its shape.
        """
        before, kept = self.noise, max(1 - absorbed / residual.size, 0.1)
        level = max(float(powers[1].mean()) / kept, self._least)
        rose = level > self._usual
        if before.is_even and looks_even(*powers, kept) and not (rose and has_loud_direction(residual, kept)):
            # Paths that are still missing raise the residual, and not the noise-only taps.
            level = min(level, self._most) if rose else level
            self.noise, self._usual = NoiseShape(level, None, before.tones), _RISE * level
            return residual, abs(math.log(level / before.level)), 0.0
        coloured = before.color(residual)
        found = NoiseShape.measure(coloured[None], kept, self._least / 100)
        if found.level > self._most:
            found = NoiseShape(self._most, before.antennas, before.tones)
        self.noise = noise = self._taps.trimmed(replace(found, level=max(found.level, self._least)))
        change = abs(math.log(noise.level / before.level))
        if noise.is_even and before.is_even:
            return residual, change, 0.0
        self.steering, self._whitened = self._steering(noise), None
        shape = np.eye(len(residual)) if noise.antennas is None else noise.antennas
        moved = np.linalg.eigvalsh(shape if before.whitener is None else before.whitener @ shape @ before.whitener)
        uneven = float(np.abs(np.log(np.r_[np.maximum(moved, 1e-300), noise.tones / before.tones])).max())
        return np.ascontiguousarray(noise.whiten(coloured)), change, uneven
