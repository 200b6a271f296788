"""One estimation problem: a prior, the pilots that were sent, and a noise variance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.route import Route
from igops.mimo.model.prior import Prior
from igops.solver import Result
from igops.solver.options import Options

# Solving for a column with an SNR of s gains s² of one strong column's error. Beams overlap, so they add up.
_LEAST_SNR = {"beams": 0.01, "columns": 0.04}

_NOTHING = Result(
    mean=np.zeros(0),
    variance=None,
    status="converged",
    iterations=0,
    residuals=np.zeros(0),
    variance_has_fixed_point=None,
    message="No user was heard.",
)


class Posterior:
    """The columns worth solving for at this noise, and a solver prepared for them.

    With ``literal``, the model is the paper's: every column stays, and unexplained power is ignored. Noise that is
    not white is made so by the matrix ``left`` over the antennas, and by ``right`` of the (subcarrier, path)
    signatures.
    """

    def __init__(
        self,
        prior: Prior,
        pilots: Array,
        noise_variance: float,
        options: Options,
        *,
        literal: bool = False,
        left: Array | None = None,
        right: Callable[[Array], Array] | None = None,
    ) -> None:
        self.pilots, self._options, self._left, self._right = pilots, options, left, right
        self._kept = np.ones(len(prior.tap), bool)
        if not literal:
            noise_variance += prior.allowance(pilots)
            energy = prior.uplink.antennas * squared_magnitude(pilots).sum(axis=1)
            snr = prior.power * energy[prior.owner] / (noise_variance + prior.unexplained_noise(pilots))
            best = np.zeros(prior.uplink.users)
            np.maximum.at(best, prior.owner, snr)
            least = _LEAST_SNR["beams" if prior.on_beams else "columns"]
            self._kept = (snr >= least * np.minimum(best, 1)[prior.owner]) & (snr > 0)
            prior = prior.keep(self._kept)
            noise_variance += prior.unexplained_noise(pilots)
        self.prior, self.noise_variance = prior, noise_variance
        # Channels with path loss are tiny, and their fourth powers would underflow in single precision.
        self._unit = float(np.sqrt(noise_variance))

    @cached_property
    def route(self) -> Route:
        """The prepared solver. It works in units of the noise."""
        signatures = self._signatures if self._right is None else self._right(self._signatures)
        return Route(self.prior, self.prior.operator(signatures, left=self._left), self.noise_variance, self._options)

    @cached_property
    def resolved(self) -> Array:
        """(N,): the share of each column that would be recovered if it were alone."""
        energy = self.prior.uplink.antennas * squared_magnitude(self.pilots).sum(axis=1)
        snr = self.prior.power * energy[self.prior.owner] / self.noise_variance
        return np.asarray(snr / (1 + snr))

    @property
    def method(self) -> str:
        """What the last solve ran."""
        return self.route.method if len(self.prior.tap) else "mmse"

    def solve(
        self, received: Array, callback: Callable[[Array], object] | None = None, start: Array | None = None
    ) -> tuple[Array, Result]:
        """Return the (N, snapshot) mean, in the precision of ``received``, and the solver's report.

        ``start`` is a first guess, as ``on_all_columns`` gives it.
        """
        dtype = np.result_type(received, np.complex64)
        if not len(self.prior.tap):
            return np.zeros((0, len(received)), dtype), _NOTHING

        def in_units(mean: Array) -> Array:
            # A diverged run may pass the range of single precision, and must stay finite.
            limit = np.sqrt(np.finfo(dtype).max)
            peak = float(np.abs(mean).max(initial=0)) * self._unit
            return (mean * (self._unit * min(1.0, float(limit) / max(peak, 1.0)))).astype(dtype, copy=False)

        y = (received.reshape(len(received), -1) / self._unit).astype(dtype, copy=False).T
        start = None if start is None else start[self._kept] / self._unit
        result = self.route.solve(y, None if callback is None else lambda mean: callback(in_units(mean)), start)
        return in_units(result.mean), result

    def on_all_columns(self, mean: Array) -> Array:
        """Return an (N, snapshot) mean with zeros for the columns that were not worth solving for."""
        whole = np.zeros((len(self._kept), mean.shape[1]), mean.dtype)
        whole[self._kept] = mean
        return whole

    def received(self, coefficients: Array) -> Array:
        """Return the noise-free (snapshot, antenna, subcarrier) signal of (N, snapshot) coefficients."""
        if not len(coefficients):
            uplink = self.prior.uplink
            return np.zeros((coefficients.shape[1], uplink.antennas, uplink.subcarriers), coefficients.dtype)
        gains = self.prior.path_gains(coefficients)
        signatures = self._signatures.astype(gains.dtype, copy=False)
        return (gains.reshape(len(gains), -1).T @ signatures.T).reshape(*gains.shape[1:], -1)

    @cached_property
    def _signatures(self) -> Array:
        return self.prior.signatures(self.pilots)
