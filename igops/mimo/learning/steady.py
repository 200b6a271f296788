"""The part of a channel that stays the same in every snapshot but for a gain and a phase.

Paths fade independently. Where nothing moves they do not, and filters and sign changes in the receiver give the
channel a form over the tones that no short list of paths has. That form is learned as it is.
"""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude, svd
from igops.mimo.learning.group import GroupPosterior, TrainingGroup
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.timing import align, peak_shifts, ramps
from igops.mimo.system.delays import Band

# Plain choices, checked on the Wi-Fi capture of docs/accuracy.md.
_LEAST_SNAPSHOTS = 8
_LEAST_SHARE = 0.95  # of later snapshots that the form of earlier ones must explain
_MOST_NOISE = 1e-4  # of its power, in the form
_MOST_FORMS, _FIRST_SHARE, _MOST_LEFT = 4, 0.9, 0.003  # the same for clean channels, which may have several
_MOST_PARTS, _FORM_STEPS = 32, 20  # caps on the work


def split_steady(band: Band, user: int, channels: Array, noise_variance: float) -> tuple[Prior, Array]:
    """Return the steady columns of (snapshot, antenna, seen) channels of power 1, if any, and what they leave.

    Each snapshot's timing is then taken out of what is left.
    """
    uplink, nothing = band.uplink, (Prior.empty(band.uplink, on_beams=False), channels)
    # A shape says nothing of the tones between those that it was seen on, and keeps the noise that paths would lose.
    unseen = np.any(np.delete(uplink.pilots[user], band.rows))
    if len(channels) < _LEAST_SNAPSHOTS or unseen or noise_variance / len(channels) > _MOST_NOISE:
        return nothing
    # A form keeps its magnitudes, whatever the timing. Under Rayleigh fading their mean holds only π/4 of the power.
    sizes = np.abs(channels).reshape(len(channels), -1)
    if np.linalg.eigvalsh(sizes @ sizes.T)[-1] < _FIRST_SHARE * np.vdot(sizes, sizes):
        return nothing
    rows, shifts = channels.reshape(len(channels), -1), align(band, channels, noise_variance, uplink.taps / 3)
    for count in range(3):
        if shifts is None:
            break
        moved = channels * ramps(band, -shifts)[:, None]
        form = _leading_forms(moved.reshape(rows.shape))[0].reshape(channels.shape[1:])
        if not count and squared_magnitude(np.tensordot(moved, form.conj())).mean() < form.size / 2:
            return nothing
        shifts = peak_shifts(band, np.sum(channels * form.conj(), axis=1)[:, None], uplink.taps / 3)
    if shifts is not None:
        rows = (channels * ramps(band, -shifts)[:, None].astype(channels.dtype)).reshape(rows.shape)
    early, late = np.array_split(rows, 2)
    energy = squared_magnitude(late).sum(dtype=np.float64) - noise_variance * late.size
    left = 1 - np.cumsum(squared_magnitude(late @ _leading_forms(early).conj().T).sum(axis=0)) / max(energy, 1e-300)
    # A receiver may switch between a few states, each with a form near the first.
    if energy <= 0 or left[0] > 1 - _FIRST_SHARE or left[-1] > _MOST_LEFT:
        return nothing
    forms = _leading_forms(rows)[: 1 + np.argmax(left <= max(2 * left[-1], 1e-9))]
    gains = rows @ forms.conj().T
    scaled = (forms * np.sqrt(squared_magnitude(gains).mean(axis=0))[:, None]).reshape(-1, *channels.shape[1:])
    rest = (rows - gains @ forms).astype(channels.dtype).reshape(channels.shape)
    spread = (np.arange(uplink.users) == user) * (0.0 if shifts is None else np.std(shifts))
    return replace(Prior.join([_form_prior(band, user, form, 0.0) for form in scaled]), timing_spread=spread), rest


def take_steady(group: TrainingGroup, posterior: GroupPosterior) -> tuple[list[Prior], TrainingGroup]:
    """Return the columns of each user whose channel never changes, and the group without their signal."""
    (owners, taps, _), gains, band, grids = posterior.prior.paths, {}, Band.of(group.uplink, group.tones), []
    for user in np.unique(owners).tolist():
        own, (start, stop) = owners == user, group.windows[user]
        root = np.asarray(np.linalg.qr(group.bands[user].delays(taps[own]), mode="r"), np.complex64)
        rows = np.tensordot(posterior.gains[own], root, (0, 1)).reshape(len(group.received), -1)
        if (found := _steady_gains(rows, np.sum(posterior.prior.owner == user))) is not None:
            gains[user], margin = found, 4 * band.resolution + np.ptp(taps[own]) / 2
            span = max(start, taps[own].min() - margin), min(stop, taps[own].max() + margin)
            grids.append(np.arange(*span, band.resolution / 2))
    if not gains:
        return [], group
    values = group.received - posterior.signal(~np.isin(owners, list(gains)))
    sent = group.sent[:, list(gains)] * np.transpose(list(gains.values()))[..., None]
    forms, errors = _heard_forms(band, grids, group.whiten(sent), group.whiten(values))
    signal = np.einsum("skl,kal->sal", sent, forms[..., group.tones])
    steady = [_form_prior(Band.of(group.uplink), *part) for part in zip(gains, forms, errors, strict=True)]
    return steady, replace(group, received=group.received - signal.astype(np.complex64))


def _steady_gains(rows: Array, noise_energy: float) -> Array | None:
    """Return each snapshot's gain, of unit mean power, if (snapshot, entry) rows are multiples of one form."""
    if len(rows) < _LEAST_SNAPSHOTS:
        return None
    early, late = np.array_split(rows, 2)
    energy = squared_magnitude(late).sum(dtype=np.float64) - noise_energy * len(late)
    if (
        energy <= 2 * noise_energy * len(late)
        or squared_magnitude(late @ _leading_forms(early)[0].conj()).sum() < _LEAST_SHARE * energy
    ):
        return None
    gains = rows @ _leading_forms(rows)[0].conj()
    return np.asarray(gains / np.sqrt(squared_magnitude(gains).mean()))


def _heard_forms(band: Band, grids: list[Array], sent: Array, values: Array) -> tuple[Array, Array]:
    """Return steady users' forms, (user, antenna, subcarrier), and the mean power of each one's error.

    ``values`` is (snapshot, antenna, seen) with unit noise, and ``sent`` (snapshot, user, seen) holds the pilots with
    each snapshot's gain and timing. All snapshots then measure one set of gains at the taps of ``grids``, and sparse
    Bayesian learning settles what the pilots leave open.
    """
    users, delays = np.repeat(np.arange(len(grids)), list(map(len, grids))), band.delays(np.concatenate(grids))
    overlap = np.einsum("skl,sjl->kjl", sent.conj(), sent)
    gram = np.vstack(
        [delays[:, users == user].conj().T @ (delays * overlap[user, users].T) for user in range(len(grids))]
    )
    matched = np.einsum(
        "kal,lp,kp->pa",
        np.einsum("skl,sal->kal", sent.conj(), values),
        delays.conj(),
        np.eye(len(grids))[:, users],
        optimize=True,
    )
    root = np.sqrt(squared_magnitude(matched).mean(axis=1)) / gram.diagonal().real
    for _ in range(_FORM_STEPS):
        covariance = np.linalg.inv(root[:, None] * gram * root + np.eye(len(root)))
        mean, scale = root[:, None] * (covariance @ (root[:, None] * matched)), root
        power = squared_magnitude(mean).mean(axis=1) / np.maximum(1 - covariance.diagonal().real, 1e-9)
        # A few antennas are few samples of a tap's power, so neighbours share theirs.
        root = np.sqrt(0.9 * power + 0.05 * (np.roll(power, 1) + np.roll(power, -1)))
    owns = [users == user for user in range(len(grids))]
    errors = [
        np.vdot(delays[:, own] * scale[own], (delays[:, own] * scale[own]) @ covariance[np.ix_(own, own)])
        for own in owns
    ]
    forms = [(band.uplink.delay_matrix(grid) @ mean[own]).T for grid, own in zip(grids, owns, strict=True)]
    return np.array(forms), np.real(errors) / len(delays)


def _form_prior(band: Band, user: int, form: Array, error: float) -> Prior:
    """Return the columns of an (antenna, seen) form, whose entries are wrong by the power ``error``."""
    uplink = band.uplink
    vectors, singular, shapes = svd(form)
    count = min(int(np.sum(singular**2 > 1e-7 * singular[0] ** 2)), _MOST_PARTS)
    # The columns are listed at the delay where the form peaks, which their shapes then leave out.
    grid = np.arange(-uplink.taps, 2 * uplink.taps, 0.25)
    tap = grid[squared_magnitude(shapes[0] @ band.delays(grid).conj()).argmax()]
    whole = np.zeros((count, uplink.subcarriers), np.complex64)
    whole[:, band.rows] = shapes[:count] * band.delays(np.array([-tap]))[:, 0] * np.sqrt(len(band.rows))
    variance = singular**2 / form.size
    lost = (np.arange(uplink.users) == user) * (variance[count:].sum() + error)
    spatial = (vectors.T[:count] * np.sqrt(uplink.antennas)).astype(np.complex64)
    steady = Prior(uplink, np.full(count, user), np.full(count, tap), variance[:count], spatial, lost, lost)
    return replace(steady, shape=np.arange(1, count + 1), shapes=whole)


def _leading_forms(rows: Array) -> Array:
    """Return the few orthonormal rows that hold the most power of (snapshot, entry) rows, the strongest first."""
    rows = rows.astype(np.complex128)
    forms = np.linalg.eigh(rows @ rows.conj().T)[1][:, : -_MOST_FORMS - 1 : -1].conj().T @ rows
    return np.asarray(np.linalg.qr(forms.T)[0].T)
