"""The one measurement update, on tones and on matched filters, against the dense posterior of the same paths."""

import numpy as np
import pytest
from scipy.linalg import block_diag

import igops
from igops.arrays import gaussian
from igops.mimo.inference.block import Block
from igops.mimo.inference.diffuse import DiffusePart
from igops.mimo.inference.tones import ToneModel
from igops.mimo.inference.update import MeasurementUpdate
from igops.mimo.model.prior import Prior
from igops.mimo.receiver.noise import NoiseShape
from igops.mimo.system.delays import Band
from igops.solver.options import Options
from tests.reference import gap

PATHS, MODES, ANTENNAS, TONES = 3, 2, 4, 12
WHITE_NOISE = NoiseShape(1.0, None, np.ones(TONES))


class Paths:
    def __init__(self, rng):
        self.modes, self.variance = (
            gaussian(rng, (PATHS, MODES, ANTENNAS)).astype("F"),
            rng.uniform(1, 3, (PATHS, MODES)),
        )
        self.signatures, self.white = gaussian(rng, (TONES, PATHS)), rng.uniform(0.1, 0.3, PATHS)
        self.values = 3 * gaussian(rng, (TONES, ANTENNAS))
        each = zip(self.modes.astype(complex), self.variance, self.white, strict=True)
        K = block_diag(*((own.T * power) @ own.conj() + white * np.eye(ANTENNAS) for own, power, white in each))
        A = np.kron(self.signatures, np.eye(ANTENNAS))
        gain = K @ A.conj().T @ np.linalg.inv(A @ K @ A.conj().T + np.eye(len(A)))
        self.mean, self.spread = gain @ self.values.ravel(), np.trace(K - gain @ A @ K).real

    def on_tones(self):
        uplink, users = igops.Uplink((2, 2), 1, subcarriers=TONES), np.zeros(PATHS, int)
        taps, vectors = np.arange(PATHS, dtype=float), self.modes.reshape(-1, ANTENNAS)
        prior = Prior(uplink, users.repeat(MODES), taps.repeat(MODES), self.variance.ravel(), vectors, np.zeros(1))
        diffuse = DiffusePart(Band.of(uplink), users, taps, self.signatures, self.white)
        return ToneModel(prior, self.signatures, None, 1.0, diffuse, 1.0), self.values[None], prior.path_gains

    def on_filters(self):
        filters = self.signatures.conj().T
        given = filters @ self.signatures, (filters @ self.values).astype("F"), np.arange(PATHS)
        block = Block(*given, self.modes, self.variance, self.white)
        return block, block.values, lambda coefficients: block.modal_gains(coefficients).swapaxes(0, 1)


@pytest.mark.parametrize("form", [Paths.on_tones, Paths.on_filters])
def test_the_mean_and_the_drawn_errors_are_the_posteriors(form, rng):
    model, values, modal = form(paths := Paths(rng))
    update = MeasurementUpdate(model, WHITE_NOISE, Options("mmse"))
    mean = update.solve(values).mean
    gains = modal(mean)[:, 0] + update.white_gains(values - model.signal(mean))[0]
    assert gap(gains.ravel(), paths.mean) < 1e-4
    coefficients, white = update.draw_errors(rng, 400)
    # The mean of 400 · 12 squares has a standard error of about 2%.
    assert np.sum(abs(modal(coefficients).swapaxes(0, 1) + white) ** 2) / 400 == pytest.approx(paths.spread, 0.08)
