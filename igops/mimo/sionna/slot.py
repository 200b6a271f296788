"""From a slot with several pilot symbols to one-symbol problems, and from their estimates back to the slot.

The prior is separable: the covariance over symbols, R, times the statistics of one symbol.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.system.delays import separate_groups

# A mode this much weaker than the strongest is not worth a solve. Its power stays in the error variance.
_WEAKEST_MODE = 1e-5
_ALIKE = 1e-10  # of the pilots' energy, which is well above their rounding in single precision
# What a mode may hold: deviations of the noise, passed once in 30,000, and times its power, passed by 2% of fades.
_CHANCE, _FADING = 4, 4


@dataclass(frozen=True)
class Looks:
    """One-symbol problems. Look i sees a channel gᵢ = Σ mixᵢₛ hₛ that has the statistics of one symbol."""

    combiner: Array  # (look, symbol, subcarrier): the weights that make a look from the received slot
    pilots: Array  # (look, user, subcarrier)
    noise_gain: Array  # (look,)
    mix: Array  # (look, symbol)

    def weights(self, correlation: Array, errors: Array) -> tuple[Array, Array]:
        """Return the (..., symbol, look) weights that join estimates, and each one's share in a symbol's error.

        ``correlation`` is R, and ``errors`` their (..., look) NMSE. An MMSE estimate with an NMSE of e is taken as
        (1 − e)·g plus noise of variance e(1 − e). For uncorrelated looks, the weights do not depend on that.
        """
        held, to_symbols = np.clip(1 - errors, 0, 1 - 1e-6)[..., None, :], correlation @ self.mix.conj().T
        system = (self.mix @ to_symbols) * held + np.eye(len(self.mix)) * (1 - held)
        weights = to_symbols @ np.linalg.inv(system.conj().mT)
        return weights, (weights * to_symbols.conj()).real


@dataclass(frozen=True)
class Slot:
    """The pilots of one slot, (symbol, user, subcarrier), zero where none is sent."""

    pilots: Array

    @property
    def symbols(self) -> Array:
        """The symbols that carry a pilot."""
        return np.flatnonzero(self.pilots.any(axis=(1, 2)))

    @cached_property
    def repeats(self) -> Array | None:
        """The (pilot symbol, subcarrier) phases by which each symbol repeats the first, if all do.

        Elements without a pilot may carry data, so they have a zero.
        """
        pilots = self.pilots[self.symbols]
        turn = np.exp(1j * np.angle(np.sum(pilots * pilots[0].conj(), axis=1))) * pilots.any(axis=1)
        return turn if _alike(pilots, turn[:, None] * pilots[0]) else None

    def jointly(self, correlation: Array) -> Looks:
        """Return a look for each mode of R, where the symbols repeat. These are independent: exact MMSE."""
        assert self.repeats is not None
        power, modes = np.linalg.eigh(correlation[np.ix_(self.symbols, self.symbols)])
        kept = power > _WEAKEST_MODE * power[-1]
        mix = np.zeros((kept.sum(), len(self.pilots)), complex)
        mix[:, self.symbols] = (modes[:, kept] / np.sqrt(power[kept])).conj().T
        combiner = np.zeros((*mix.shape, self.pilots.shape[2]), complex)
        combiner[:, self.symbols] = mix[:, self.symbols, None] * self.repeats.conj()
        return Looks(combiner, np.repeat(self.pilots[self.symbols[:1]], len(mix), axis=0), 1 / power[kept], mix)

    def follows(self, correlation: Array, received: Array, noise: float) -> Array:
        """Say which (slot, antenna, symbol, subcarrier) values can be taken ``jointly``: no mode is too strong."""
        if self.repeats is None:
            return np.zeros(len(received), bool)
        power, modes = np.linalg.eigh(correlation[np.ix_(self.symbols, self.symbols)])
        seen = modes.conj().T @ (received[:, :, self.symbols] * self.repeats.conj())
        fitting = np.ones(len(received), bool)
        for _, tones in separate_groups(self.pilots):
            found = squared_magnitude(seen[..., tones]).mean(axis=(1, 3))  # (slot, mode)
            allowed = _FADING * np.maximum(power, 1e-12) * np.maximum(found.mean(axis=1, keepdims=True) - noise, 0)
            allowed += noise * (1 + _CHANCE / np.sqrt(received.shape[1] * len(tones)))
            fitting &= np.all((found <= allowed) | (power >= power[-1] / _FADING), axis=1)
        return fitting

    def apart(self) -> Looks:
        """Return a look for each pilot symbol, or for each cover code of neighbouring ones."""
        rows = []
        for run in np.split(self.symbols, np.flatnonzero(np.diff(self.symbols) > 1) + 1):
            rows += self._uncovered(run) or [row for symbol in run for row in self._uncovered(np.array([symbol]))]
        return Looks(*(np.array(column) for column in zip(*rows, strict=True)))

    def leaked(self, looks: Looks, covariance: Array) -> Array:
        """Return the (slot, look, user) power that other cover codes leak, as their channels change between symbols.

        The covariance is (slot, user, symbol, symbol).
        """
        sent, power = looks.pilots != 0, squared_magnitude(looks.pilots).sum(axis=1, keepdims=True)
        share = np.divide(sent, power * sent.sum(axis=2, keepdims=True), out=np.zeros(sent.shape), where=sent)
        pilots, covariance = self.pilots[self.symbols], covariance[..., self.symbols[:, None], self.symbols]
        others = looks.combiner[:, self.symbols, None] * pilots * ~sent.any(axis=2)[:, None, :, None]
        by_tone = np.einsum("isjl,bjst,itjl->bil", others, covariance, others.conj(), optimize=True)
        return np.asarray(np.einsum("bil,ikl->bik", by_tone.real, share))

    def _uncovered(self, run: Array) -> list[tuple[Array, Array, float, Array]]:
        """Return the fields of the looks, if the users send one sequence on these symbols, under orthogonal codes."""
        pilots, tones = self.pilots[run], np.arange(self.pilots.shape[2])
        leader = pilots[:, (pilots[0] != 0).argmax(axis=0), tones]
        turn = np.exp(1j * np.angle(leader * leader[0].conj())) * (leader != 0)  # (symbol, subcarrier)
        codes = np.exp(1j * np.angle(np.einsum("skl,sl,kl->ks", pilots, turn.conj(), pilots[0].conj())))
        overlap = np.abs(codes @ codes.conj().T) / len(run)
        orthogonal = np.all(np.minimum(overlap, np.abs(1 - overlap)) < 1e-4)
        if not (orthogonal and _alike(pilots, codes.T[:, :, None] * turn[:, None] * pilots[0])):
            return []
        rows, first = [], (overlap > 0.5).argmax(axis=1)
        for code in np.unique(first[pilots.any(axis=(0, 2))]):
            combiner, mix = np.zeros(self.pilots.shape[::2], complex), np.zeros(len(self.pilots))
            own = pilots[0] * (first == code)[:, None]
            combiner[run], mix[run] = (codes[code, :, None] * turn).conj() * own.any(axis=0) / len(run), 1 / len(run)
            rows.append((combiner, own, 1 / len(run), mix))
        return rows


def _alike(pilots: Array, others: Array) -> bool:
    return bool(squared_magnitude(pilots - others).sum() < _ALIKE * squared_magnitude(pilots).sum())
