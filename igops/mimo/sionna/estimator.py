"""The channel estimator as a Sionna block. Importing this module loads Sionna."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy.ofdm import BaseChannelEstimator

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array, variances
from igops.errors import InputError
from igops.mimo.estimator import ChannelEstimator
from igops.mimo.receiver.messages import name_users, warn
from igops.mimo.sionna.drift import seen_correlation
from igops.mimo.sionna.layout import as_numpy, from_sionna, read_slot, sionna_indices, uplink_for
from igops.mimo.sionna.slot import Slot
from igops.mimo.sionna.unlearned import add_unlearned
from igops.mimo.statistics import Statistics, learn
from igops.resources import require_memory

# Each noise variance needs a solver of its own. Past this many in a batch, they are rounded to 1 dB.
_EXACT_NOISE_LEVELS = 4
_UNLEARNED = 0.3  # of a user's power, in most slots of a batch and at least four. A choice, of when to warn only.


class IGChannelEstimator(BaseChannelEstimator):
    """Our estimator, with the call and the shapes of Sionna's ``LMMSEChannelEstimator``.

    ``h_hat, err_var = estimator(y, no)``, where

    - ``y`` is [batch, rx, rx antenna, symbol, fft_size], in the antenna order of Sionna's arrays;
    - ``no`` is [batch, rx, rx antenna], or only the first of those axes, or a number;
    - ``h_hat`` and ``err_var`` are [batch, rx, rx antenna, tx, stream, symbol, effective subcarrier].

    It runs on the CPU, and no gradient flows through it.

    Parameters
    ----------
    resource_grid
        Sionna's ``ResourceGrid``. Streams may share pilot elements.
    statistics
        Learned for ``uplink_for(resource_grid, array)``: one for all receivers, or a list with one for each.
    cov_mat_time
        (symbol, symbol): the channel's covariance over the slot, at any scale. If left out, the channel is
        taken as constant. A slot whose pilots show otherwise gets each user's own shift and spread in Doppler.
    precision, device
        Of the outputs, as for any Sionna block.
    **options
        For ``ChannelEstimator``, such as ``split``. ``adapt`` and ``check`` are off unless given: a simulated receiver
        has no faults, and the block itself makes up for what the statistics lack.
    """

    def __init__(
        self,
        resource_grid: Any,
        statistics: Statistics | Sequence[Statistics],
        *,
        cov_mat_time: Any = None,
        precision: str | None = None,
        device: str | None = None,
        **options: Any,
    ) -> None:
        read_slot(resource_grid)
        super().__init__(resource_grid, precision=precision, device=device)
        self._grid = resource_grid
        each: Any = statistics if isinstance(statistics, list | tuple) and statistics else [statistics]
        options = {"adapt": False, "check": False, **options}
        self._estimators = [ChannelEstimator(one, **options) for one in each]
        for estimator in self._estimators:
            _check_system(estimator.statistics, resource_grid)
        self._time_correlation = _correlation(cov_mat_time, resource_grid.num_ofdm_symbols)

    @classmethod
    def from_channels(cls, resource_grid: Any, array: Any, h: Any, **options: Any) -> "IGChannelEstimator":
        """Learn each receiver's statistics, and the covariance over symbols, from training channels.

        Parameters
        ----------
        resource_grid
            Sionna's ``ResourceGrid``.
        array
            The receivers' array: Sionna's with one panel, a ``PlanarArray`` or (rows, columns).
        h
            [batch, rx, rx antenna, tx, stream, symbol, subcarrier], as ``GenerateOFDMChannel`` gives it.
        **options
            As for the class.
        """
        uplink, statistics = uplink_for(resource_grid, array), []
        covariance: Any = 0.0
        for receiver in range(np.shape(h)[1] if np.ndim(h) == 7 else 1):
            channels = from_sionna(h, resource_grid, array, receiver=receiver)
            statistics.append(learn(uplink, channels=channels[:, 0]))
            # Each user counts the same, whatever its path loss.
            for user, power in enumerate(statistics[-1].user_power):
                series = channels[:, :, user].swapaxes(0, 1).reshape(channels.shape[1], -1).astype(np.complex128)
                covariance += series @ series.conj().T / (power or 1.0)
        if channels.shape[1] > 1:
            options.setdefault("cov_mat_time", covariance)
        return cls(resource_grid, statistics, **options)

    @torch.compiler.disable
    def call(self, y: Any, no: Any) -> tuple[Any, Any]:
        """Return the channel estimates and their error variances."""
        grid, slots = self._grid, finite_array("y", as_numpy(y))
        estimators = self._receivers(slots.shape)
        noise = _noise_levels(no, slots.shape[:3])
        # Sionna lets the pilots be replaced between calls.
        slot, correlation = read_slot(grid), self._time_correlation
        shape = (*slots.shape[:3], grid.num_tx * grid.num_streams_per_tx, *slot.pilots.shape[::2])
        size = np.prod(shape, dtype=float) * 5 * np.dtype(self.np_dtype).itemsize
        require_memory(size, "The estimates", "Use a smaller batch.")
        channels, errors = np.empty(shape, self.np_cdtype), np.empty(shape, self.np_dtype)
        for receiver, estimator in enumerate(estimators):
            order = sionna_indices(estimator.statistics.uplink.array)
            received = slots[:, receiver, order][..., grid.effective_subcarrier_ind].astype(self.np_cdtype)
            for level in np.unique(noise[:, receiver]):
                chosen = np.flatnonzero(noise[:, receiver] == level)
                usual = slot.follows(correlation, received[chosen], float(level))
                for some, joint in ((chosen[usual], True), (chosen[~usual], False)):
                    if len(some):
                        where = some[:, None], receiver, order
                        channels[where], errors[where] = _estimate(
                            estimator, slot, correlation, received[some], float(level), joint=joint
                        )
        shape = (*shape[:3], grid.num_tx, grid.num_streams_per_tx, *shape[4:])
        h_hat, err_var = (torch.as_tensor(part.reshape(shape), device=self.device) for part in (channels, errors))
        return h_hat, err_var

    def _receivers(self, shape: tuple[int, ...]) -> list[ChannelEstimator]:
        """Return the estimator of each receiver, for a ``y`` of this shape."""
        count, grid = len(self._estimators), self._grid
        for estimator in self._estimators:
            wanted = estimator.statistics.uplink.antennas, grid.num_ofdm_symbols, grid.fft_size
            if shape[2:] != wanted or count not in (1, shape[1]):
                raise InputError(
                    f"y has shape {list(shape)}, and must be [batch, rx, rx antenna, symbol, fft_size] = "
                    f"[any, {count if count > 1 else 'any'}, {wanted[0]}, {wanted[1]}, {wanted[2]}]."
                )
        return self._estimators * (shape[1] // count)


def _estimate(
    estimator: ChannelEstimator, slot: Slot, correlation: Array, slots: Array, noise: float, *, joint: bool
) -> tuple[Array, Array]:
    """Return (batch, antenna, user, symbol, subcarrier) channels and their error variance.

    The slots are (batch, antenna, symbol, subcarrier). Unless ``joint``, each of the looks is one moment.
    """
    looks = slot.jointly(correlation) if joint else slot.apart()
    rows = zip(looks.combiner.astype(slots.dtype), looks.pilots, looks.noise_gain, strict=True)
    found = [
        _one_look(estimator, np.einsum("basl,sl->bal", slots, own), sent, noise * gain) for own, sent, gain in rows
    ]
    estimates, errors = (np.stack(part, axis=1) for part in zip(*found, strict=True))  # (batch, look, user, ...)
    mean_errors = errors.mean(axis=(3, 4), dtype=float).mT  # (batch, user, look)
    power = np.broadcast_to(estimator.statistics.user_power, mean_errors.shape[:2])
    if not joint:  # users may be far stronger or weaker than in training
        heard = np.asarray(looks.pilots.any(axis=2)).T
        own = squared_magnitude(estimates.astype(complex)).mean(axis=(3, 4)).mT + mean_errors
        power = np.where(heard.any(axis=1), (own * heard).sum(axis=2) / np.maximum(heard.sum(axis=1), 1), power)
        mean_errors = np.where(heard, mean_errors, power[..., None])
        errors = np.where(heard.T[:, :, None, None], errors, power[:, None, :, None, None].astype(errors.dtype))
    relative = mean_errors / np.where(power > 0, power, 1)[..., None]
    if not joint:
        correlation = seen_correlation(looks, correlation, estimates, relative)
        errors += slot.leaked(looks, correlation * power[..., None, None])[..., None, None]
    weights, shares = looks.weights(correlation, relative)
    unseen = power[..., None] * (1 - shares.sum(axis=3))  # (batch, user, symbol)
    by_look = (values.transpose(0, 3, 2, 1, 4) for values in (estimates, errors))  # antenna before user and look
    channels, error = (
        own.astype(values.dtype)[:, None] @ values for own, values in zip((weights, shares), by_look, strict=True)
    )
    return channels, np.maximum(error + unseen[:, None, :, :, None].astype(error.dtype), 0)


def _one_look(estimator: ChannelEstimator, received: Array, pilots: Array, noise: float) -> tuple[Array, Array]:
    """Return (batch, user, antenna, subcarrier) channels and their error variance."""
    statistics = estimator.statistics
    channels = estimator.estimate(received, noise_variance=noise, pilots=pilots).channels
    learned, before = estimator.error_variance(noise, pilots=pilots), channels.copy()
    rest = add_unlearned(channels, received, pilots, statistics.uplink.subcarrier_indices, noise)[:, :, None]
    added, whole = (squared_magnitude(own.astype(complex)).sum(axis=(2, 3)) for own in (channels - before, channels))
    if len(strangers := np.flatnonzero(np.sum(added > _UNLEARNED * whole, axis=0) > max(len(added) / 2, 3))):
        warn(
            f"The statistics miss much of the channels of {name_users(strangers)}, which are then estimated little "
            "better than by least squares. Check the order of users and antennas and the noise, or learn them again."
        )
    explained = np.maximum(learned - statistics.unexplained_power[:, None, None], 0)
    return channels, np.where(np.isnan(rest), learned, explained + rest).astype(channels.real.dtype)


def _check_system(statistics: Statistics, resource_grid: Any) -> None:
    learned = statistics.uplink
    wanted = uplink_for(resource_grid, learned.array)
    # A common shift in frequency turns each path by a phase, which leaves the statistics as they are.
    same_band = learned.subcarriers == wanted.subcarriers and np.allclose(
        np.diff(learned.frequencies), np.diff(wanted.frequencies)
    )
    if learned.users != wanted.users or not same_band:
        raise InputError(
            f"The statistics are for {learned}, and the resource grid has other users or subcarriers. "
            "Learn them for uplink_for(resource_grid, array), or pass that to their for_grant."
        )


def _correlation(covariance: Any, symbols: int) -> Array:
    if covariance is None:
        return np.ones((symbols, symbols))
    matrix = finite_array("cov_mat_time", as_numpy(covariance)).astype(np.complex128)
    if matrix.shape != (symbols, symbols):
        raise InputError(f"cov_mat_time has shape {matrix.shape}, not (symbol, symbol) = {(symbols, symbols)}.")
    if np.all(matrix.diagonal().real > 0):
        scale = np.sqrt(matrix.diagonal().real)
        matrix /= np.outer(scale, scale)
        if squared_magnitude(matrix - matrix.conj().T).max() < 1e-8 and np.linalg.eigvalsh(matrix)[0] > -1e-4:
            return matrix
    raise InputError("cov_mat_time is not a covariance. Give a Hermitian, positive semidefinite matrix.")


def _noise_levels(no: Any, shape: tuple[int, ...]) -> Array:
    """Return the noise variance of each (batch, rx): the mean over its antennas."""
    noise = variances("no", as_numpy(no), allow_zero=True)
    if noise.ndim > 3 or any(size not in (1, full) for size, full in zip(noise.shape, shape, strict=False)):
        raise InputError(
            f"no has shape {list(noise.shape)}, and must be a number or the first axes of "
            f"[batch, rx, rx antenna] = {list(shape)}."
        )
    noise = noise.reshape(noise.shape + (1,) * (3 - noise.ndim)).mean(axis=2)
    if len(np.unique(noise)) > _EXACT_NOISE_LEVELS:
        noise[noise > 0] = 10 ** (np.round(10 * np.log10(noise[noise > 0])) / 10)
    return np.broadcast_to(noise, shape[:2])
