"""The faults of a receiver that are worth a word, although an estimate weights them out."""

from dataclasses import dataclass, field

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.messages import name_all
from igops.mimo.receiver.noise import NoiseShape

_WORTH_A_WORD = 10  # times the usual noise. Both are choices of when to warn, and change no estimate.
_LEAST_LEVEL = 1e-3  # of the signal


@dataclass(frozen=True)
class Faults:
    """Antennas and subcarrier indices."""

    dead: set[int] = field(default_factory=set)
    noisy: set[int] = field(default_factory=set)
    spurs: set[int] = field(default_factory=set)

    def add(self, noise: NoiseShape, indices: Array, signal: float) -> None:
        """Take in the noise on the subcarriers ``indices``, where the signal has this power."""
        # In nearly noise-free data, what stands out is the edge of the model and not a fault.
        least = _WORTH_A_WORD * max(1, _LEAST_LEVEL * signal / noise.level)
        self.spurs.update(indices[noise.tones > least])
        if noise.whitener is not None:  # one antenna's own noise, and not interference that all of them hear
            self.noisy.update(np.flatnonzero(squared_magnitude(noise.whitener).sum(axis=0) < 1 / least))

    @property
    def message(self) -> str:
        """Empty if there are none."""
        found = [
            f"{what} on {name_all(noun, sorted(places))}"
            for what, noun, places in (
                ("no signal", "antenna", self.dead),
                ("strong noise", "antenna", self.noisy - self.dead),
                ("a spur", "subcarrier", self.spurs),
            )
            if places
        ]
        return f"There is {'; '.join(found)}. The estimate allows for that. Check the receiver." if found else ""
