"""Periodic sounding as a 5G network configures it: 3GPP TS 38.211 §6.4.1.4, under the names of TS 38.331."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.checks import whole_number
from igops.errors import InputError
from igops.mimo.system.array import ArrayLike
from igops.mimo.system.srs import CYCLIC_SHIFTS, base_sequence
from igops.mimo.system.srs_tables import BANDWIDTHS
from igops.mimo.system.subcarriers import spacing_in_hertz, subcarrier_indices
from igops.mimo.system.uplink import Uplink
from igops.resources import require_memory

_SYMBOLS = 14  # in a slot with the normal cyclic prefix
_HOPPINGS = ("neither", "groupHopping", "sequenceHopping")
_PERIODS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 40, 64, 80, 160, 320, 640, 1280, 2560)  # slots, as TS 38.331 allows
_GUARDS = {120e3: 2, 480e3: 7, 960e3: 14}  # symbols between a terminal's resources, where that is not 1
_FRAMES = 1024  # after which the frame number, and so the count of hops, starts again


@dataclass(frozen=True, kw_only=True)
class SrsResource:
    """A terminal's periodic SRS resource. The fields are those of ``SRS-Resource``, with TS 38.211's symbols.

    Parameters
    ----------
    nrof_srs_ports
        N_ap: 1, 2 or 4. Each port is a user.
    transmission_comb, comb_offset, cyclic_shift
        K_TC (2, 4 or 8), k̄_TC and n_SRS^cs.
    start_position, nrof_symbols, repetition_factor
        l_offset, counted back from a slot's last symbol, N_symb^SRS and R.
    freq_domain_position, freq_domain_shift
        n_RRC, and n_shift in resource blocks from the lowest subcarrier.
    c_srs, b_srs, b_hop
        C_SRS, B_SRS and b_hop. It hops if ``b_hop`` < ``b_srs``. Left out, C_SRS is the first of the widest that fit.
    group_or_sequence_hopping
        ``"neither"``, ``"groupHopping"`` or ``"sequenceHopping"``.
    periodicity, offset
        T_SRS and T_offset, in slots.
    sequence_id
        n_ID^SRS.
    terminal
        Any number that the resources of one ``SRS-ResourceSet`` for ``antennaSwitching`` share. Each sounds other
        antennas: 1T2R has two resources of one port, 1T4R has four, and 2T4R has two of two ports.
    """

    nrof_srs_ports: int = 1
    transmission_comb: int = 4
    comb_offset: int = 0
    cyclic_shift: int = 0
    start_position: int | None = None
    nrof_symbols: int = 1
    repetition_factor: int = 1
    freq_domain_position: int = 0
    freq_domain_shift: int = 0
    c_srs: int | None = None
    b_srs: int = 0
    b_hop: int = 0
    group_or_sequence_hopping: str = "neither"
    periodicity: int = 40
    offset: int = 0
    sequence_id: int = 0
    terminal: int | None = None

    def __post_init__(self) -> None:
        self._check("nrof_srs_ports", (1, 2, 4))
        self._check("transmission_comb", (2, 4, 8))
        self._check("comb_offset", range(self.transmission_comb))
        self._check("cyclic_shift", range(CYCLIC_SHIFTS[self.transmission_comb]))
        self._check("nrof_symbols", (1, 2, 4, 8, 10, 12, 14))
        self._check("repetition_factor", [k for k in range(1, 15) if self.nrof_symbols % k == 0])
        if self.start_position is None:  # the slot's last symbols
            object.__setattr__(self, "start_position", self.nrof_symbols - 1)
        self._check("start_position", range(self.nrof_symbols - 1, _SYMBOLS))
        self._check("periodicity", _PERIODS)
        counts = {"freq_domain_position": 68, "freq_domain_shift": 269, "b_srs": 4, "b_hop": 4, "sequence_id": 65536}
        for name, count in (
            counts | {"offset": self.periodicity} | ({} if self.c_srs is None else {"c_srs": 64})
        ).items():
            self._check(name, range(count))
        if self.terminal is not None:
            object.__setattr__(self, "terminal", whole_number("terminal", self.terminal, minimum=0))
        if self.group_or_sequence_hopping not in _HOPPINGS:
            given = self.group_or_sequence_hopping
            raise InputError(f"group_or_sequence_hopping is {given!r}, and must be one of {', '.join(_HOPPINGS)}.")

    def _check(self, name: str, allowed: Sequence[int]) -> None:
        value = whole_number(name, getattr(self, name), minimum=0)
        if value not in allowed:
            choice = f"{allowed[0]} to {allowed[-1]}" if isinstance(allowed, range) else ", ".join(map(str, allowed))
            raise InputError(f"{name} is {value}, and must be one of {choice} here.")
        object.__setattr__(self, name, value)

    @property
    def _symbols(self) -> range:
        first = _SYMBOLS - 1 - (self.start_position or 0)
        return range(first, first + self.nrof_symbols)

    @property
    def _hops(self) -> int:
        widths = BANDWIDTHS[self.c_srs or 0]
        return widths[min(self.b_hop, self.b_srs)] // widths[self.b_srs]

    def _first_block(self, count: int) -> int:
        """Return where the transmission n_SRS = ``count`` begins, in resource blocks."""
        widths, block, before = BANDWIDTHS[self.c_srs or 0], self.freq_domain_shift, 1
        for level in range(1, self.b_srs + 1):
            parts, hop = widths[level - 1] // widths[level], 0
            if level > self.b_hop:
                place = count % (before * parts) // before
                hop, before = parts // 2 * place + (0 if parts % 2 else place // 2), before * parts
            block += widths[level] * ((hop + 4 * self.freq_domain_position // widths[level]) % parts)
        return block

    def _send(self, out: Array, count: int, symbol_of_frame: int) -> None:
        """Write the ports' pilots of the transmission n_SRS = ``count`` to (port, subcarrier of the carrier)."""
        comb, ports, most = self.transmission_comb, self.nrof_srs_ports, CYCLIC_SHIFTS[self.transmission_comb]
        length, group, number = 12 * BANDWIDTHS[self.c_srs or 0][self.b_srs] // comb, self.sequence_id, 0
        if self.group_or_sequence_hopping == "groupHopping":
            group += int(_gold(self.sequence_id, 8 * symbol_of_frame, 8) @ 2 ** np.arange(8))
        elif self.group_or_sequence_hopping == "sequenceHopping" and length >= 72:
            number = int(_gold(self.sequence_id, symbol_of_frame, 1)[0])
        base, start = base_sequence(length, group % 30, number), 12 * self._first_block(count)
        for port in range(ports):
            paired = ports == 4 and most == 6  # six shifts cannot part four ports, so two combs do
            shift = self.cyclic_shift + (most * (port // 2) // 2 if paired else most * port // ports)
            moved = ports == 4 and port % 2 and (paired or self.cyclic_shift >= most // 2)
            tones = start + (self.comb_offset + comb // 2 * bool(moved)) % comb + comb * np.arange(length)
            out[port, tones] = base * np.exp(2j * np.pi * (shift % most) * np.arange(length) / most)


def _gold(seed: int, start: int, count: int) -> Array:
    """Return bits of §5.2.1's pseudo-random sequence."""
    return _gold_bits(seed, 1 << (start + count).bit_length())[start : start + count]


@lru_cache(256)
def _gold_bits(seed: int, count: int) -> Array:
    first, second, bits = 1, seed, []
    for _ in range(1600 + count):
        bits.append((first ^ second) & 1)
        first = first >> 1 | ((first ^ first >> 3) & 1) << 30
        second = second >> 1 | ((second ^ second >> 1 ^ second >> 2 ^ second >> 3) & 1) << 30
    return np.array(bits[1600:])


class Sounding:
    """The pilots and the times of a cell's snapshots. A snapshot is an OFDM symbol in which any terminal sounds.

    Pilots have magnitude 1. The users are the ports of the first resource, then those of the next.

    Parameters
    ----------
    resources
        An ``SrsResource`` for each terminal, or several with the same ``terminal`` for one that switches antennas.
    subcarriers, subcarrier_spacing
        As for ``Uplink``. The lowest subcarrier is the one from which ``freq_domain_shift`` counts.
    first_slot
        Where the recording starts: the frame number times the slots in a frame, plus the slot.
    """

    def __init__(
        self,
        resources: Sequence[SrsResource],
        subcarriers: Any,
        *,
        subcarrier_spacing: float = 30e3,
        first_slot: int = 0,
    ) -> None:
        if (
            isinstance(resources, SrsResource)
            or not resources
            or not all(isinstance(r, SrsResource) for r in resources)
        ):
            raise InputError("resources must be a list with an igops.SrsResource for each terminal.")
        self._indices, self._spacing = subcarrier_indices(subcarriers), spacing_in_hertz(subcarrier_spacing)
        if self._spacing not in [15e3 * 2**k for k in range(7)]:
            raise InputError(f"subcarrier_spacing is {self._spacing:g}, and 5G has 15000 times a power of two.")
        self._slots_in_frame, self._first = (
            round(self._spacing / 1500),
            whole_number("first_slot", first_slot, minimum=0),
        )
        self._band = -(-(int(np.ptp(self._indices)) + 1) // 12)  # resource blocks
        self.resources = tuple(self._fitted(number, resource) for number, resource in enumerate(resources))
        names = [~number if own.terminal is None else own.terminal for number, own in enumerate(resources)]
        ports, order = [own.nrof_srs_ports for own in resources], list(dict.fromkeys(names))
        self._edges, self.terminals = np.cumsum([0, *ports]), np.repeat([order.index(name) for name in names], ports)
        """(user,): the terminal of each, counted in the order in which they first appear."""
        for one, two in combinations(range(len(names)), 2):
            if names[one] == names[two]:
                self._check_switching(one, two)
        self._period = math.lcm(*(own.periodicity for own in resources))
        moments = {
            (slot - self._first) % self._period * _SYMBOLS + symbol
            for own in resources
            for slot in range(own.offset, self._period, own.periodicity)
            for symbol in own._symbols
        }
        self._moments = np.array(sorted(moments))

    def _check_switching(self, *numbers: int) -> None:
        """Refuse two resources of a terminal that TS 38.214 §6.2.1.2 does not allow in one set."""
        one, two = (self.resources[number] for number in numbers)
        pair = f"Resources {numbers[0]} and {numbers[1]} switch the antennas of terminal {one.terminal}"
        if one.nrof_srs_ports != two.nrof_srs_ports:
            raise InputError(f"{pair}, so they need the same nrof_srs_ports: one for each of its transmitters.")
        between = max(one._symbols[0] - two._symbols[-1], two._symbols[0] - one._symbols[-1]) - 1
        guard = _GUARDS.get(self._spacing, 1)
        if between < guard and (one.offset - two.offset) % math.gcd(one.periodicity, two.periodicity) == 0:
            raise InputError(
                f"{pair}, and meet in a slot without a guard period of {guard} symbol{'s' * (guard > 1)} between "
                "them. Change start_position or offset."
            )

    def _fitted(self, number: int, resource: SrsResource) -> SrsResource:
        room, widths = self._band - resource.freq_domain_shift, [row[0] for row in BANDWIDTHS]
        if resource.c_srs is None:
            resource = replace(resource, c_srs=widths.index(max([4, *(width for width in widths if width <= room)])))
        end = max(map(resource._first_block, range(resource._hops))) + BANDWIDTHS[resource.c_srs or 0][resource.b_srs]
        if end > self._band:
            raise InputError(
                f"Resource {number} reaches resource block {end}, and the subcarriers span {self._band}. "
                "Check c_srs and freq_domain_shift, or give the whole carrier."
            )
        return resource

    @property
    def users(self) -> int:
        """The number of ports."""
        return len(self.terminals)

    @property
    def snapshot_interval(self) -> float:
        """The shortest period of a resource, in seconds, for ``Tracker``."""
        return min(own.periodicity for own in self.resources) * 0.01 / self._slots_in_frame

    @property
    def is_fixed(self) -> bool:
        """Whether every snapshot has the same pilots."""
        steady = all(own._hops == 1 and own.group_or_sequence_hopping == "neither" for own in self.resources)
        return steady and len({(own.periodicity, own.offset, own._symbols) for own in self.resources}) == 1

    def places(self, start: int, stop: int) -> tuple[Array, Array]:
        """Return the slot, counted as ``first_slot`` is, and the symbol of the snapshots in that range."""
        cycle, place = np.divmod(np.arange(start, stop), len(self._moments))
        slot, symbol = np.divmod(self._moments[place], _SYMBOLS)
        return self._first + cycle * self._period + slot, symbol

    def times(self, start: int, stop: int) -> Array:
        """Return the seconds from slot 0 to those snapshots, with the symbols spread evenly over a slot."""
        slot, symbol = self.places(start, stop)
        return np.asarray((slot + symbol / _SYMBOLS) * 0.01 / self._slots_in_frame)

    def pilots(self, start: int, stop: int) -> Array:
        """Return (snapshot, user, subcarrier) pilots of the snapshots in that range, zero where a user is silent."""
        shape = (max(stop - start, 0), self.users, 12 * self._band)
        require_memory(32 * math.prod(shape), "The pilots", "Ask for fewer snapshots at a time.")
        pilots, edges = np.zeros(shape, complex), self._edges
        for sent, slot, symbol in zip(pilots, *(part.tolist() for part in self.places(start, stop)), strict=True):
            slot %= _FRAMES * self._slots_in_frame
            for own, first, last in zip(self.resources, edges, edges[1:], strict=False):
                occasion, off = divmod(slot - own.offset, own.periodicity)
                if not off and symbol in own._symbols:
                    count = (occasion * own.nrof_symbols + symbol - own._symbols[0]) // own.repetition_factor
                    own._send(sent[first:last], count, slot % self._slots_in_frame * _SYMBOLS + symbol)
        return pilots[..., self._indices - self._indices.min()]

    def uplink(self, array: ArrayLike, **options: Any) -> Uplink:
        """Return the system, with ``Uplink``'s other ``options``. Its own pilots hold each user's hops side by side."""
        whole = np.zeros((self.users, 12 * self._band), complex)
        for own, first in zip(self.resources, self._edges, strict=False):
            for count in range(own._hops):
                own._send(whole[first:], count, own._symbols[0])
        pilots, options = whole[:, self._indices - self._indices.min()], {"subcarrier_spacing": self._spacing} | options
        return Uplink(array, subcarriers=self._indices, pilots=pilots, terminals=self.terminals, **options)

    def __repr__(self) -> str:
        return f"<Sounding: {self.users} ports of {self.terminals.max() + 1} terminals on {self._band} resource blocks>"
