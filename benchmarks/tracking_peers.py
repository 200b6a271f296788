"""What the tracker is set beside, for users on combs whose delay windows do not overlap."""

import numpy as np
import scipy.fft

from igops import Multipath, Uplink
from igops.arrays import gaussian
from igops.resources import thread_count

EARLY = 0.1e-6  # seconds before zero, at which a window starts
MEMORY = 24  # snapshots, over which the Kalman filter learns


class Window:
    """An FFT to delay, a cut to the cyclic prefix, and an FFT back, on a band without gaps."""

    def __init__(self, uplink: Uplink) -> None:
        self._uplink, rate = uplink, uplink.subcarrier_spacing * uplink.subcarriers
        self.delays = np.arange(-round(EARLY * rate), round(uplink.taps * uplink.tap_spacing * rate) + 1)
        self._combs = []
        for pilot in uplink.pilots:
            first, second = np.flatnonzero(pilot)[:2]
            comb, turn = slice(first, None, second - first), np.exp(2j * np.pi * first * self.delays / len(pilot))
            self._combs.append((comb, (1 / pilot[comb]).astype(np.complex64), turn.astype(np.complex64)))

    def taps(self, received: np.ndarray) -> np.ndarray:
        """Return (user, antenna, delay)."""
        taps = np.empty((len(self._combs), len(received), len(self.delays)), np.complex64)
        for own, (comb, weights, turn) in zip(taps, self._combs, strict=True):
            delays = scipy.fft.ifft(received[:, comb] * weights, overwrite_x=True, workers=thread_count())
            np.multiply(delays[:, self.delays % len(weights)], turn, out=own)
        return taps

    def channels(self, taps: np.ndarray) -> np.ndarray:
        spread = np.zeros((*taps.shape[:2], self._uplink.subcarriers), np.complex64)
        spread[..., self.delays] = taps
        return scipy.fft.fft(spread, overwrite_x=True, workers=thread_count())


class TapKalman:
    """A first-order Kalman filter on each tap, which learns the tap's power and step, and is told the noise."""

    def __init__(self, noise: float) -> None:
        self._noise, self._seen = noise, 0
        self._power = self._lagged = self._last = self.predicted = self._doubt = 0.0

    def step(self, taps: np.ndarray) -> np.ndarray:
        self._seen += 1
        share = 1 / min(self._seen, MEMORY)
        self._power += share * (np.mean(np.abs(taps) ** 2, axis=1, keepdims=True) - self._noise - self._power)
        self._lagged += share * (np.mean(taps * np.conj(self._last), axis=1, keepdims=True) - self._lagged)
        power = np.maximum(self._power, 1e-3 * self._noise)
        doubt = self._doubt if self._seen > 1 else power
        gain, factor = doubt / (doubt + self._noise), self._lagged / np.maximum(power, np.abs(self._lagged) / 0.999)
        estimate, kept = self.predicted + gain * (taps - self.predicted), np.abs(factor) ** 2
        self._last, self.predicted, self._doubt = (
            taps,
            factor * estimate,
            kept * gain * self._noise + (1 - kept) * power,
        )
        return estimate


def oracle_errors(paths: Multipath, uplink: Uplink, noise: float, snapshots: range) -> np.ndarray:
    """Return the (snapshot, user) NMSE of LMMSE on one snapshot, told each path's delay and mean covariance."""
    rng, errors = np.random.default_rng(0), np.zeros((len(snapshots), uplink.users))
    for user, pilot in enumerate(uplink.pilots):
        delays = paths.delays[user]
        gains = paths.gains[user].astype(complex) * (delays <= (uplink.taps - 1) * uplink.tap_spacing)[..., None]
        gains /= np.sqrt(np.mean(np.sum(np.abs(gains) ** 2, axis=1)))
        power, axes = np.linalg.eigh(np.einsum("tpa,tpb->pab", gains, gains.conj()) / len(gains))
        path, mode = np.nonzero(power * np.sum(np.abs(pilot) ** 2) > 0.003 * noise)
        columns = axes[path, :, mode] * np.sqrt(power[path, mode])[:, None]
        for row, snapshot in enumerate(snapshots):
            phases = np.exp(-2j * np.pi * np.outer(delays[snapshot], uplink.frequencies))
            truth, sent = gains[snapshot].T @ phases, (phases * pilot)[:, pilot != 0]
            received = gains[snapshot].T @ sent + np.sqrt(noise) * gaussian(rng, (uplink.antennas, sent.shape[1]))
            gram = (columns.conj() @ columns.T) * (sent.conj() @ sent.T)[np.ix_(path, path)]
            matched = np.sum(columns.conj() * (sent.conj() @ received.T)[path], axis=1)
            found = np.zeros_like(gains[snapshot])
            np.add.at(found, path, np.linalg.solve(gram + noise * np.eye(len(gram)), matched)[:, None] * columns)
            errors[row, user] = np.sum(np.abs(found.T @ phases - truth) ** 2) / np.sum(np.abs(truth) ** 2)
    return errors
