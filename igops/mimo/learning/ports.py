"""The antenna ports of one terminal have the same paths, phase and timing, and gains of their own."""

from dataclasses import replace
from itertools import combinations

import numpy as np

from igops.arrays import Array
from igops.mimo.learning.phases import in_frame, is_due, with_phase_rule, with_phases
from igops.mimo.model.aliases import drift_agreement
from igops.mimo.model.layout import Group
from igops.mimo.model.paths import Paths
from igops.mimo.model.track import Track

_SAME = 0.15  # resolutions, within which two ports' paths are one: a plain choice


def join_ports(tracks: dict[int, Track], groups: list[Group]) -> None:
    """Give each terminal's ports among the users' ``tracks`` what they share. They have just sounded in the groups."""
    resolution = {user: own for group in groups for user, own in zip(group.users, group.resolution, strict=True)}
    for terminal in groups[0].uplink.shared_ports:
        ports = [int(port) for port in terminal if port in tracks and tracks[port].paths.energy.sum() > 0]
        for one, two in combinations(ports, 2):
            tracks[one], tracks[two] = _shared(tracks[one], tracks[two], resolution[one])
        while ports:  # those that have always sounded together have one frame
            together = [port for port in ports if _same_past(tracks[ports[0]], tracks[port])]
            tracks.update(
                zip(together, _in_one_frame([tracks[k] for k in together], resolution[ports[0]]), strict=True)
            )
            ports = [port for port in ports if port not in together]


def _same_past(first: Track, second: Track) -> bool:
    """Say whether the younger one's soundings were all the other's too."""
    count = min(first.soundings, second.soundings, len(first.times))
    one, two = (own.start + own.period * own.times[-count:] for own in (first, second))
    return bool(np.allclose(one, two, rtol=0, atol=1e-6 * first.period) and first.period == second.period)


def _in_one_frame(tracks: list[Track], resolution: float) -> list[Track]:
    """Return ports' tracks with one past of phases and timings, and with aliases that are counted from one shift."""
    lead = max(tracks, key=lambda own: own.soundings)
    alike = [own.random_phase == lead.random_phase and np.allclose(own.phases[:-1], lead.phases[:-1]) for own in tracks]
    latest = sum(own.paths.energy.sum() * own.phases[-1] for own, same in zip(tracks, alike, strict=True) if same)
    phases, joined = np.r_[lead.phases[:-1], np.exp(1j * np.angle(latest))], []
    for track, same in zip(tracks, alike, strict=True):
        own = _with_timing(track, lead, resolution)
        if not same:
            own = in_frame(own, phases, random_phase=lead.random_phase)
        joined.append(with_phases(own, phases) if same and own.random_phase else own)
    if is_due(lead, 0) or lead.record.missed > 2 * lead.record.expected:
        joined = with_phase_rule(joined)
    for one, two in combinations(range(len(joined)), 2):
        joined[one], joined[two] = _same_doppler(joined[one], joined[two], resolution)
    offset = np.angle(sum(drift_agreement(own.paths, own.carrier) for own in joined)) / (2 * np.pi)
    return [replace(own, frame_offset=float(offset)) for own in joined]


def _same_doppler(first: Track, second: Track, resolution: float) -> tuple[Track, Track]:
    """Return two ports' tracks in one frame, with the mean drift and spectrum of each path that both have."""
    one, two = first.paths, second.paths
    here, there = _pairs(one, two, resolution)
    weight = two.drift_variance[there] / (one.drift_variance[here] + two.drift_variance[there])
    pooled = {
        "drift": weight * one.drift[here] + (1 - weight) * two.drift[there],
        "drift_variance": np.minimum(one.drift_variance[here], two.drift_variance[there]),
        "spectrum": weight[:, None] * one.spectrum[here] + (1 - weight[:, None]) * two.spectrum[there],
    }

    def shared(track: Track, rows: Array) -> Track:
        fields = {name: getattr(track.paths, name).copy() for name in pooled}
        for name, values in pooled.items():
            fields[name][rows] = values
        return replace(track, paths=replace(track.paths, **fields))

    return shared(first, here), shared(second, there)


def _with_timing(track: Track, lead: Track, resolution: float) -> Track:
    """Return a port's track with the steps in timing that another found, as the paths that both have show them."""
    paths, (here, there) = track.paths, _pairs(track.paths, lead.paths, resolution)
    if track is lead or not len(here):
        return track
    known = np.abs(paths.energy[here, None]) * (paths.precision[here] * lead.paths.precision[there] > 0)
    apart = np.sum(known * (lead.paths.past_delay[there] - paths.past_delay[here]), axis=0)
    paths = replace(paths, past_delay=paths.past_delay + apart / (known.sum(axis=0) + 1e-300))
    return replace(track, paths=paths)


def _pairs(one: Paths, two: Paths, resolution: float) -> tuple[Array, Array]:
    """Return the places of the paths that both have, in each."""
    apart = np.abs(np.subtract.outer(one.delay, two.delay))
    mutual = apart.argmin(axis=0)[apart.argmin(axis=1)] == np.arange(len(one))
    here = np.flatnonzero(mutual & (apart.min(axis=1) < _SAME * resolution))
    return here, apart.argmin(axis=1)[here]


def _shared(first: Track, second: Track, resolution: float) -> tuple[Track, Track]:
    """Return two ports' tracks with one covariance for each path that both have, but for the ports' own power.

    Done after each snapshot, this is the covariance of both ports' samples.
    """
    one, two = first.paths, second.paths
    (here, there), ratio = _pairs(one, two, resolution), one.energy.sum() / two.energy.sum()
    # Each counts by the precision that it has in units of the first port's power.
    weight = 1 / (1 + (one.covariance_error[here] + 1e-30) ** 2 / (ratio * two.covariance_error[there] + 1e-30) ** 2)
    parts = (weight, first, here), ((1 - weight) * ratio, second, there)
    covariance = sum(share[:, None, None] * own.history.covariance[rows] for share, own, rows in parts)
    energy = sum(share * own.paths.energy[rows] for share, own, rows in parts)

    def pooled(track: Track, rows: Array, scale: float) -> Track:
        covariances, energies = track.history.covariance.copy(), track.paths.energy.copy()
        covariances[rows], energies[rows] = covariance * scale, energy * scale
        history, paths = replace(track.history, covariance=covariances), replace(track.paths, energy=energies)
        return replace(track, paths=paths, history=history)

    return pooled(first, here, 1.0), pooled(second, there, 1 / ratio)
