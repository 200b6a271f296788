"""The channel estimator as a Sionna block. Importing this module loads Sionna."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sionna.phy.ofdm import BaseChannelEstimator

from igops.arrays import Array, squared_magnitude
from igops.checks import finite_array, variances
from igops.errors import InputError
from igops.mimo.estimation.estimator import ChannelEstimator
from igops.mimo.sionna.layout import as_numpy, from_sionna, read_slot, sionna_indices, uplink_for
from igops.mimo.sionna.slot import Looks
from igops.mimo.statistics import Statistics, learn
from igops.resources import require_memory

# Each noise variance needs a solver of its own. Past this many in a batch, they are rounded to 1 dB.
_EXACT_NOISE_LEVELS = 4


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
        taken as constant over the slot.
    precision, device
        Of the outputs, as for any Sionna block.
    **options
        For ``ChannelEstimator``, such as ``split``.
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
        looks = read_slot(grid).looks(self._time_correlation)
        shape = (*slots.shape[:3], grid.num_tx * grid.num_streams_per_tx, *looks.combiner.shape[1:])
        size = np.prod(shape, dtype=float) * 5 * np.dtype(self.np_dtype).itemsize
        require_memory(size, "The estimates", "Use a smaller batch.")
        channels, errors = np.empty(shape, self.np_cdtype), np.empty(shape, self.np_dtype)
        for receiver, estimator in enumerate(estimators):
            order = sionna_indices(estimator.statistics.uplink.array)
            received = slots[:, receiver, order][..., grid.effective_subcarrier_ind].astype(self.np_cdtype)
            for level in np.unique(noise[:, receiver]):
                chosen = np.flatnonzero(noise[:, receiver] == level)
                where = chosen[:, None], receiver, order
                channels[where], errors[where] = _estimate(estimator, looks, received[chosen], float(level))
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


def _estimate(estimator: ChannelEstimator, looks: Looks, slots: Array, noise: float) -> tuple[Array, Array]:
    """Estimate from (batch, antenna, symbol, subcarrier) slots.

    Return (batch, antenna, user, symbol, subcarrier) channels, and their error variance with no batch axis.
    """
    estimates, errors = [], []
    for combiner, pilots, gain in zip(looks.combiner, looks.pilots, looks.noise_gain, strict=True):
        received = np.einsum("basl,sl->bal", slots, combiner.astype(slots.dtype))
        estimates.append(estimator.estimate(received, noise_variance=noise * gain, pilots=pilots).channels)
        errors.append(estimator.error_variance(noise * gain, pilots=pilots))
    power = estimator.statistics.user_power
    weights = looks.weights(np.mean(errors, axis=(2, 3)) / np.where(power > 0, power, 1))  # (user, symbol, look)
    shares = (weights * looks.to_symbols.conj()).real
    unseen = power[:, None] * (1 - shares.sum(axis=2))  # (user, symbol)
    error = np.einsum("ksi,ikal->aksl", shares, np.array(errors)) + unseen[:, :, None]
    by_look = np.stack(estimates, axis=3).swapaxes(1, 2)  # (batch, antenna, user, look, subcarrier)
    return weights.astype(by_look.dtype) @ by_look, np.maximum(error, 0)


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
            "Learn them for uplink_for(resource_grid, array)."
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
