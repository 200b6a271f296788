"""Learning from received pilots alone: beam power first, then columns from the estimates that it gives."""

from dataclasses import replace

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.statistics.learning.beams import beams_from_received
from igops.mimo.statistics.learning.channels import for_each_user
from igops.mimo.statistics.learning.columns import fit_columns, search_delays, steps_per_tap
from igops.mimo.statistics.learning.delays import Band
from igops.mimo.statistics.learning.windows import DelayWindows, all_taps, near
from igops.mimo.statistics.noise import LEAST_NOISE, blind_noise_variance, measure_noise
from igops.mimo.statistics.posterior import Posterior
from igops.mimo.statistics.prior import Prior
from igops.mimo.statistics.route import Options
from igops.mimo.system.pilots import pilot_groups
from igops.mimo.system.uplink import Uplink

# The first estimates only have to cancel users on other pilots. Under broad beam power that takes few iterations.
_ROUGH = Options(tol=0, max_iterations=25)
_ROUGH_FROM = 2000  # columns
_WORKING_COLUMNS = 800
_MARGIN = 2.5  # around a user's window, in steps of the delay resolution


def learn_from_received(
    uplink: Uplink,
    received: Array,
    pilots: Array,
    kind: str,
    limit: int,
    given: float | None,
    old: Prior | None,
) -> tuple[Prior, float]:
    """Return the prior and the noise variance of (snapshot, antenna, subcarrier) data.

    ``old``, which the prior will be merged into, helps to tell the users apart.
    """
    power, unit = mean_power(received), float(np.abs(pilots).max())
    if not power:
        return Prior.empty(uplink, on_beams=kind == "beams"), 0.0
    values, pilots = (received / np.sqrt(power)).astype(np.complex64), pilots / unit
    old = None if old is None else old.scaled(unit**2 / power)
    noise = blind_noise_variance(values) if given is None else max(given / power, LEAST_NOISE)
    if given is None and old is not None:
        noise = min(noise, measure_noise(old, values, pilots))
    windows = DelayWindows.find(uplink, values, pilots)
    if old is None and len(confused := windows.confused()):
        warn(
            f"The pilots of {name_users(confused)} look alike, so their statistics cannot be told apart. Learn "
            "from channels, or from pilots that change between snapshots."
        )
    if kind == "beams" or old is None:
        prior = beams_from_received(windows, values, pilots, noise, old).strongest(max(limit, _WORKING_COLUMNS))
    else:
        prior = old
    if given is None and old is None and len(prior.tap):
        # Where the users fill every direction, the blind measure holds some of their power.
        noise = min(noise, measure_noise(prior, values, pilots))
    if kind == "columns":
        prior = _columns(prior, windows, values, pilots, noise, old)
    if old is None and len(cut := windows.cut_short(prior)):
        warn(
            f"The paths of {name_users(cut)} reach the end of the delay window, and any later ones are taken for "
            "the next user's. Learn from pilots that change between snapshots, or put fewer users on a root."
        )
    return prior.strongest(limit).scaled(power / unit**2), noise * power


def _columns(
    prior: Prior, windows: DelayWindows, received: Array, pilots: Array, noise: float, old: Prior | None
) -> Prior:
    """Estimate the training snapshots with ``prior``, and learn each user's columns from the outcome."""
    if not len(prior.tap):
        return Prior.empty(prior.uplink, on_beams=False)
    separation = _Separation(prior, received, pilots, noise)
    if not prior.on_beams and mean_power(separation.residual) > separation.noise:
        lacking = beams_from_received(windows.on(separation.residual, pilots), separation.residual, pilots, noise)
        separation = _Separation(Prior.join([prior, lacking.strongest(200)]), received, pilots, noise)
    return for_each_user(prior.uplink, lambda user: separation.learn(user, windows, old))


class _Separation:
    """The training snapshots, split into each path's estimate and a residual."""

    def __init__(self, prior: Prior, received: Array, pilots: Array, noise: float) -> None:
        self._prior, self._pilots = prior, np.broadcast_to(pilots, (len(received), *pilots.shape[-2:]))
        self.noise = noise + prior.unexplained_noise(pilots)
        self.residual = received.copy()
        users, taps, _ = prior.paths
        number = {path: index for index, path in enumerate(zip(users, taps, strict=True))}
        self._gains = np.zeros((len(users), *received.shape[:2]), np.complex64)  # (path, snapshot, antenna)
        options = _ROUGH if prior.on_beams and len(prior.tap) > _ROUGH_FROM else Options()
        for snapshots, sent in pilot_groups(pilots, len(received)):
            posterior = Posterior(prior, sent, noise, replace(options, plan_for=len(snapshots)))
            mean = posterior.solve(received[snapshots])[0]
            solved = np.array([number[path] for path in zip(*posterior.prior.paths[:2], strict=True)], int)
            self._gains[np.ix_(solved, snapshots)] = posterior.prior.path_gains(mean)
            self.residual[snapshots] -= posterior.received(mean)

    def learn(self, user: int, windows: DelayWindows, old: Prior | None) -> Prior:
        """Return one user's columns, from the snapshots with the other users taken out."""
        uplink, (users, taps, _) = self._prior.uplink, self._prior.paths
        power = self._prior.user_power[user]
        weight = np.sqrt(squared_magnitude(self._pilots[:, user]).mean(axis=0))
        if user not in users or not weight.any():
            return Prior.empty(uplink, on_beams=False)
        band = Band(uplink, np.flatnonzero(weight), weight[weight > 0])
        old = None if old is None else old.of_user(user).scaled(1 / power)
        strays = np.zeros(0) if old is None else old.paths[1][~windows.holds(user, old.paths[1])]
        margin = _MARGIN * uplink.fine_factors[2]

        # Beam power cannot part the paths on either side of a window's edge, so those of the user beyond the
        # edge go back in. They are learned beside this user's, and then left to their owner.
        seen_at = windows.seen_by(user, users, taps)
        edge = ~windows.holds(user, seen_at) & windows.holds(users, taps) & (users != user)
        edge &= near(seen_at, taps[users == user], margin) & ~near(seen_at, strays, margin / 2)
        channels = self._seen(user, band, np.flatnonzero(edge)) / np.float32(np.sqrt(power))

        grid = all_taps(uplink, steps_per_tap(uplink))
        candidates = grid[near(grid, np.r_[taps[users == user], seen_at[edge]], 1.0)]
        found = search_delays(band, channels, self.noise / power, candidates, None if edge.any() else old)
        prior = fit_columns(band, user, channels, found, _WORKING_COLUMNS)[0]
        own = windows.holds(user, prior.tap) | near(prior.tap, strays, 1.0)
        prior = prior.take(np.flatnonzero(own))
        return prior.scaled(power)

    def _seen(self, user: int, band: Band, others: Array) -> Array:
        """Return the user's paths, the ``others`` and the residual, without its pilots: (snapshot, antenna, seen)."""
        uplink, (users, taps, _) = self._prior.uplink, self._prior.paths
        unwind = (self._pilots[:, user, band.rows].conj() / band.weight).astype(np.complex64)[:, None]
        sent = self._pilots[:, users[others]] * uplink.delay_matrix(taps[others]).T
        sent = sent[..., band.rows].astype(np.complex64)
        own = self._gains[users == user].transpose(1, 2, 0) @ band.delays(taps[users == user]).T.astype(np.complex64)
        return own + (self.residual[..., band.rows] + self._gains[others].transpose(1, 2, 0) @ sent) * unwind
