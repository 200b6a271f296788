"""One segment's paths, learned anew from a posterior: its own estimate, and what the residual adds to that."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.group import GroupPosterior, TrainingGroup, times
from igops.mimo.learning.interference import Interference, neighbours_noise
from igops.mimo.learning.likelihood import SegmentLikelihood
from igops.mimo.learning.path_fit import Effort, fit_paths
from igops.mimo.learning.segments import Segment, cover
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.snapshots import mean_power

_DELAYS_SHARE = 0.6  # of the delays that a small array has room for, which a segment may span. A choice.
_WIDTH, _LEAST_WIDTH = 12, 4  # resolutions in a segment, and in one that may be halved. Choices.
_SHOWING_SNAPSHOTS = 10  # which show how the neighbours lie, if pilots or timing change. A cap on the work.
_FLOOR = 3e-5  # of a segment's power, under which nothing is learned: its basis holds paths to −50 dB
_MOST_NEIGHBOURS, _LEAST_OVERLAP = 300, 0.03  # columns that count exactly, and the share of each that is in a segment


@dataclass(frozen=True, eq=False)
class SequenceUpdate:
    """What the segments on one sequence share. ``waves`` are the array's, (antenna, wave)."""

    group: TrainingGroup
    posterior: GroupPosterior
    interference: Interference
    waves: Array
    effort: Effort

    def segments(self) -> list[tuple[Segment, Array]]:
        """Return segments over the paths and over what those leave in the residual, each with a mask of its paths."""
        owners, windows = self.posterior.prior.paths[0], self.group.windows
        width = np.clip(_DELAYS_SHARE * self.effort.coordinates / self.group.uplink.antennas, _WIDTH, 3 * _WIDTH)
        return [
            part
            for user in self.interference.profiles
            for part in self._cover(user, owners == user, windows[user], width)
        ]

    def _cover(self, user: int, own: Array, window: Any, width: float) -> list[tuple[Segment, Array]]:
        prior, band, (more, strength) = self.posterior.prior, self.group.bands[user], self.interference.profiles[user]
        (_, taps, path), inside = prior.paths, (more >= window[0]) & (more <= window[1])
        power = np.r_[np.bincount(path, prior.power, len(taps))[own], strength[inside]]
        spans = cover(np.r_[taps[own], more[inside]], power, window, band.resolution, width)
        numbers = np.where(own, np.searchsorted([last for _, last in spans[:-1]], taps), -1)
        return [(Segment(user, *span, band), numbers == number) for number, span in enumerate(spans)]

    def learn(self, bounds: Segment, own: Array) -> Prior:
        """Return the prior of one of ``segments``.

        Paths are fitted a little beyond its ends too, and dropped there. They take up what the neighbours leak in.
        """
        group, posterior, heard, effort = self.group, self.posterior, self.interference, self.effort
        band, user, margin = bounds.band, bounds.user, effort.margin * bounds.band.resolution
        segment, active = replace(bounds, first=bounds.first - margin, last=bounds.last + margin), group.active(user)
        phases = group.phases(user, group.sent)
        matched = group.whiten((phases[:, None] * segment.basis.T).conj()).mT
        known = heard.whitener @ posterior.signal(own, matched)[active]
        left = self._restorer @ times(posterior.residual, matched)[active]
        level = 1 + _FLOOR * mean_power(known + left) * left.shape[2] / len(band.rows)
        axes, delays, lost, dropped = segment.signal_subspace((known + left) / level**0.5, effort.coordinates)
        if not axes.size:
            return Prior.empty(group.uplink, on_beams=False)
        if dropped > effort.most_dropped and (width := (bounds.last - bounds.first) / band.resolution) > _LEAST_WIDTH:
            halves = self._cover(user, own, (bounds.first, bounds.last), 0.99 * width)
            if len(halves) > 1:
                return Prior.join([self.learn(*half) for half in halves])

        # Until the last pass, only what stands out of the dropped coordinates is worth fitting.
        lost, level = lost * level, level * (1 if effort.final else dropped)
        on_tones = segment.basis.astype(complex) @ delays
        noise = self._noise(own, phases, axes, on_tones)
        known, left = (
            axes.conj().T.astype("F") @ times(part, delays.conj().astype("F")[None]) for part in (known, left)
        )
        values = known + (left.reshape(len(left), -1) @ noise.T.astype("F")).reshape(left.shape)
        noise = (noise + (level - 1) * np.eye(len(noise))) / level
        paths = fit_paths(SegmentLikelihood(segment, on_tones, values / level**0.5, noise), axes, self._waves, effort)

        taps = np.repeat(paths.taps, [root.shape[1] for root in paths.roots])
        inside = (taps >= bounds.first) & (taps <= bounds.last)
        roots = (self._colour @ np.hstack([axes[:, :0], *paths.roots])[:, inside]).T * (level / band.energy) ** 0.5
        # Whitening has shrunk the directions that hold interference, and the miss is stated as it was before.
        missed = (paths.missed * level + lost) * squared_magnitude(self._colour @ axes).mean() / band.energy
        return Prior.of_user(group.uplink, user, taps[inside], roots, missed)

    def _noise(self, own: Array, phases: Array, axes: Array, delays: Array) -> Array:
        """Return the noise in a segment's coordinates, with what the other paths on its sequence absorb there."""
        prior, path = self.posterior.prior, self.posterior.prior.paths[2]
        others = np.isin(prior.paths[0], list(self.interference.profiles)) & ~own
        signatures = np.zeros((len(own), len(delays)), complex)
        some = slice(None, None, -(-len(phases) // _SHOWING_SNAPSHOTS))
        signatures[others] = np.mean(
            self.posterior.signatures(others, some) * self.group.whiten(phases[some]).conj()[:, None], axis=0
        )
        snr = self.posterior.snr
        inside = squared_magnitude(signatures @ delays.conj()).sum(axis=1)[path] * prior.power * len(axes) / (1 + snr)
        chosen = np.argsort(-inside)[: min(_MOST_NEIGHBOURS, np.sum(inside > _LEAST_OVERLAP))]
        vectors = (prior.vectors()[chosen] * np.sqrt(prior.power[chosen])[:, None]) @ self.interference.whitener.T
        used, path = np.unique(path[chosen], return_inverse=True)
        return neighbours_noise(vectors, signatures[used], path, axes, delays)

    @cached_property
    def _restorer(self) -> Array:
        return np.asarray(self.interference.whitener @ self.interference.restorer)

    @cached_property
    def _colour(self) -> Array:
        return np.linalg.inv(self.interference.whitener)

    @cached_property
    def _waves(self) -> Array:
        white = self.interference.whitener @ self.waves.astype(np.complex64)
        return np.asarray(white / np.maximum(np.linalg.norm(white, axis=0), 1e-30))
