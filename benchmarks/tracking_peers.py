"""What the tracker is set beside, for users on combs whose delay windows do not overlap."""

import numpy as np

from igops import Multipath, Uplink
from igops.arrays import gaussian

MEMORY = 24  # snapshots, over which the Kalman filter learns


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
