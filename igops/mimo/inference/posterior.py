"""One estimation problem: a prior, the pilots that were sent, and a noise variance."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.inference.diffuse import DiffusePart
from igops.mimo.inference.tones import ToneModel, on_tones
from igops.mimo.inference.update import MeasurementUpdate
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.solver import Result
from igops.solver.options import Options

# Solving for a column with an SNR of s gains s² of one strong column's error. Beams overlap, so they add up.
# On four clustered users at 0 to 30 dB, halving or doubling the limit for columns moves the NMSE by 0.01 dB.
_LEAST_SNR = {"beams": 0.01, "columns": 0.04}
_WHITE = NoiseShape(1.0, None, np.ones(1))


class Posterior:
    """The columns worth solving for at this noise, and the measurement update prepared for them.

    With ``literal``, the model is the paper's: every column stays, and unexplained power is ignored. The values
    have been whitened by ``shape``, after the antennas' ``gains``, and ``right`` does to (subcarrier, path) signatures
    what was done to the tones. ``diffuse`` is a part beside the columns, and the unit of its power.
    """

    def __init__(
        self,
        prior: Prior,
        pilots: Array,
        noise_variance: float,
        options: Options,
        *,
        literal: bool = False,
        shape: NoiseShape = _WHITE,
        gains: Array | None = None,
        right: Callable[[Array], Array] | None = None,
        diffuse: tuple[DiffusePart | None, float] = (None, 1.0),
    ) -> None:
        self.pilots, self._options, self._right, self._diffuse = pilots, options, right, diffuse
        self._shape, self._gains = shape, gains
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
        self.unit = float(np.sqrt(noise_variance))

    @cached_property
    def update(self) -> MeasurementUpdate:
        """The measurement update, in which ``unit`` is 1."""
        signatures = self._signatures if self._right is None else self._right(self._signatures)
        left = self._shape.whitener
        if self._gains is not None:
            left = np.diag(self._gains) if left is None else left * self._gains
        model = ToneModel(self.prior, signatures, left, self.noise_variance, *self._diffuse)
        return MeasurementUpdate(model, self._shape, self._options)

    @cached_property
    def resolved(self) -> Array:
        """(N,): the share of each column that would be recovered if it were alone."""
        energy = self.prior.uplink.antennas * squared_magnitude(self.pilots).sum(axis=1)
        snr = self.prior.power * energy[self.prior.owner] / self.noise_variance
        return np.asarray(snr / (1 + snr))

    def solve(
        self, received: Array, callback: Callable[[Array], object] | None = None, start: Array | None = None
    ) -> tuple[Array, Result]:
        """Return the (N, snapshot) mean, in the precision of ``received``, and the solver's report.

        ``start`` is a first guess, as ``on_all_columns`` gives it.
        """
        dtype = np.result_type(received, np.complex64)

        def in_units(mean: Array) -> Array:
            # A diverged run may pass the range of single precision, and must stay finite.
            limit = np.sqrt(np.finfo(dtype).max)
            peak = float(np.abs(mean).max(initial=0)) * self.unit
            return (mean * (self.unit * min(1.0, float(limit) / max(peak, 1.0)))).astype(dtype, copy=False)

        values = (received / self.unit).astype(dtype, copy=False).mT
        start = None if start is None else start[self._kept] / self.unit
        result = self.update.solve(values, None if callback is None else lambda mean: callback(in_units(mean)), start)
        return in_units(result.mean), result

    def on_all_columns(self, mean: Array) -> Array:
        """Return an (N, snapshot) mean with zeros for the columns that were not worth solving for."""
        whole = np.zeros((len(self._kept), mean.shape[1]), mean.dtype)
        whole[self._kept] = mean
        return whole

    def received(self, coefficients: Array) -> Array:
        """Return the noise-free (snapshot, antenna, subcarrier) signal of (N, snapshot) coefficients."""
        return on_tones(self.prior, coefficients, self._signatures)

    @cached_property
    def _signatures(self) -> Array:
        return self.prior.signatures(self.pilots)
