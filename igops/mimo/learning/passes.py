"""Passes over a recording: estimate all users, measure the noise and the timing, learn the paths, and go round."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from igops import progress
from igops.arrays import Array, squared_magnitude
from igops.mimo.learning.group import GroupPosterior, TrainingGroup
from igops.mimo.learning.interference import Interference
from igops.mimo.learning.path_fit import Effort
from igops.mimo.learning.segment_update import SequenceUpdate
from igops.mimo.learning.steady import take_steady
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.calibration import ArrayResponse
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.receiver.timing import TimingSearch, align
from igops.mimo.system.delays import Band
from igops.threads import in_parallel

# The efforts and the rules that choose them were tuned on 12 and 24 users of QuaDRiGa's UMa NLOS at 10 dB.
_FIRST = Effort(200, grid=4, on_grid=2, steps=8, waves=(3, 2), margin=1.5, most_dropped=math.inf)
_LATER = Effort(320, grid=4, on_grid=2, steps=10, waves=(4, 3), margin=1.0, most_dropped=100)
_FINAL = Effort(400, grid=6, on_grid=4, steps=24, waves=(6, 4), margin=0.5, most_dropped=5, final=True)
_FAR, _SETTLED = 100, 3  # misfits, under which the later and the final effort begin
_PROGRESS = 0.02  # the share by which a pass must lower the residual for another to follow
# A band that resolves the paths has many segments with few paths in each, which fewer steps fit.
_MANY_DELAYS = 40  # resolutions in a cyclic prefix. A choice.
_QUICK_FINAL = replace(_FINAL, coordinates=320, grid=4, on_grid=2, steps=14, waves=(4, 3))
_TRACE = 1e-3  # of its paths' power, which a user who stands still keeps, since it may move again. A choice.
# Caps on the work.
_MOST_PASSES, _CALIBRATING_PATHS = 8, 16
_TIMING_DIRECTIONS, _TIMING_COLUMNS, _TRIAL_SNAPSHOTS, _TRIAL_TONES = 12, 300, 24, 160


def find_response(groups: list[TrainingGroup]) -> ArrayResponse:
    """Return how the array hears plane waves, from the gains at a few strong delays of each sequence."""
    sequences = [(group, users) for group in groups for users in group.sequences][:_CALIBRATING_PATHS]
    gains, noises = [], []
    for group, users in sequences:
        spectrum = group.delay_domain(group.received, users)[0]
        power = squared_magnitude(spectrum).mean(axis=(0, 1))
        for _ in range(-(-_CALIBRATING_PATHS // len(sequences))):
            gains.append((power.max(), spectrum[..., peak := power.argmax()].astype(complex)))
            power[np.arange(peak - 3, peak + 4) % len(power)] = 0  # the window's main lobe
        noises.append(np.eye(group.uplink.antennas) if group.noise.antennas is None else group.noise.antennas)
    count = min(len(own) for _, own in gains)
    strongest = [own[:count] for power, own in sorted(gains, key=lambda pair: -pair[0]) if power > 2]  # twice the noise
    array = groups[0].uplink.array
    return (
        ArrayResponse.find(array, np.array(strongest), np.mean(noises, axis=0))
        if strongest
        else ArrayResponse.ideal(array)
    )


def learn_group(group: TrainingGroup, response: ArrayResponse) -> tuple[Prior, float]:
    """Return the prior of the group's users, and the level of the noise."""
    noise, whitener = group.noise, group.noise.whitener
    if whitener is not None:
        group = replace(group, received=whitener.astype("F") @ group.received, noise=replace(noise, antennas=None))
    waves = {effort: response.waves(effort.waves) for effort in (_FIRST, _LATER, _FINAL, _QUICK_FINAL)}
    waves = {effort: own if whitener is None else whitener @ own for effort, own in waves.items()}
    with progress.part(0, 0.95):
        prior, group, posterior = _passes(group, Prior.empty(group.uplink, on_beams=False), waves, retime=True)
    # Tones that paths could not fit have passed for spurs, so the noise's first shape serves for steady forms.
    steady, rest = take_steady(replace(group, noise=replace(group.noise, tones=noise.tones)), posterior)
    if steady:
        still = np.array([part.owner[0] for part in steady])
        trace, moving = prior.of_users(still).scaled(_TRACE), prior.of_users(np.setdiff1d(list(group.bands), still))
        with progress.part(0.95, 1):
            prior, group, _ = _passes(rest, Prior.join([moving, trace]), waves, retime=False)
        prior = Prior.join([*steady, trace, prior])
    spread = np.array([np.std(group.shifts.get(user, 0)) for user in range(group.uplink.users)])
    prior = replace(prior, timing_spread=spread)
    return prior if whitener is None else prior.mixed(np.linalg.inv(whitener)), group.noise.level


def _passes(
    group: TrainingGroup, prior: Prior, waves: dict[Effort, Array], *, retime: bool
) -> tuple[Prior, TrainingGroup, GroupPosterior]:
    """Also return the group with the noise and the timing that were found, and the last posterior."""
    before = math.inf
    for count in range(_MOST_PASSES):
        posterior = GroupPosterior(group, prior)
        left, timed = mean_power(posterior.residual), len(group.shifts)
        if len(posterior.prior.tap):
            group = _retimed(group, posterior, left / group.noise.level, count == 1) if retime else group
            group = _with_noise(group, posterior)
        interference = Interference.of_group(group, posterior)
        misfit, stalled = max(own.misfit for own in interference), count > 2 and left > (1 - _PROGRESS) * before
        settled = len(group.shifts) == timed and (stalled or (misfit < _SETTLED and not (retime and group.shifts)))
        # Under changing pilots the first pass takes others' paths for a user's own, which fit well until they fade.
        last = (settled and count >= (1 if group.coupled is None else 3)) or count == _MOST_PASSES - 1
        effort = _FINAL if last else _LATER if misfit < _FAR or count > 1 else _FIRST
        if group.uplink.taps > _MANY_DELAYS * next(iter(group.bands.values())).resolution:
            effort = _QUICK_FINAL if effort.final else _FIRST
        updates = [SequenceUpdate(group, posterior, own, waves[effort], effort) for own in interference]
        tasks = [partial(update.learn, *segment) for update in updates for segment in update.segments()]
        with progress.part(0.6 - 0.6 / 2**count, 1 if effort.final else 0.6 - 0.3 / 2**count):
            parts = in_parallel(lambda task: task(), tasks, group.uplink.antennas >= 32, counted=True)
        prior, before = Prior.join([Prior.empty(group.uplink, on_beams=False), *parts]), left
        if effort.final:
            break
    return prior, group, posterior


def _with_noise(group: TrainingGroup, posterior: GroupPosterior) -> TrainingGroup:
    """Return the group with the noise that the residual shows. Paths that are still missing cannot raise its level."""
    kept = max(1 - np.sum(posterior.snr / (1 + posterior.snr)) / posterior.residual[0].size, 0.5)
    found = NoiseShape.measure(posterior.residual, kept)
    return replace(
        group, noise=NoiseShape(max(min(found.level, group.noise.level), group.least_noise), None, found.tones)
    )


def _retimed(group: TrainingGroup, posterior: GroupPosterior, noise: float, anew: bool) -> TrainingGroup:
    """Return the group with each snapshot's timing, for the users whose timing changes. ``anew`` looks for those."""
    users = [user for user in (group.bands if anew else group.shifts) if user in posterior.prior.owner]
    found = in_parallel(partial(_shifts, group, posterior, noise), users, group.uplink.antennas >= 32)
    return replace(
        group, shifts=group.shifts | {user: own for user, own in zip(users, found, strict=True) if own is not None}
    )


def _shifts(group: TrainingGroup, posterior: GroupPosterior, noise: float, user: int) -> Array | None:
    """Return the user's timing in each snapshot, if it changes: blindly at first, and later under its paths."""
    band, active, own = group.bands[user], group.active(user), posterior.prior.paths[0] == user
    prior = posterior.prior.of_users(user).strongest(_TIMING_COLUMNS)
    vectors, reach = (
        prior.vectors() * np.sqrt(prior.power)[:, None],
        min(group.uplink.taps, np.ptp(group.windows[user])) / 3,
    )
    axes = np.linalg.eigh(vectors.T @ vectors.conj())[1][:, -_TIMING_DIRECTIONS * (user not in group.shifts) :].astype(
        "F"
    )
    channels = axes.conj().T @ posterior.residual + (posterior.gains[own] @ axes.conj()).transpose(
        1, 2, 0
    ) @ posterior.signatures(own)
    channels = (group.whiten(channels) * group.phases(user, group.pilots).conj()[:, None])[active]
    found: Array | None
    if user in group.shifts:
        found = TimingSearch(band, vectors @ axes.conj(), band.delays(prior.tap).T).find(channels, reach)
    else:
        # Most users keep their timing, which a corner of the data shows at a fraction of the cost.
        tones = np.argsort(np.abs(band.slope))[:_TRIAL_TONES]
        corner = Band(band.uplink, band.rows[tones], band.weight[tones]), channels[:_TRIAL_SNAPSHOTS, :, tones]
        found = None if align(*corner, max(noise, 1), reach) is None else align(band, channels, max(noise, 1), reach)
    if found is None:
        return None
    shifts = np.zeros(len(active))
    shifts[active] = found
    return shifts
