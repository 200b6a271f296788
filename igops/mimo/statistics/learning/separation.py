"""Learning in noise and among other users: cancel, fit each cell, and go round again."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from igops.arrays import Array, squared_magnitude
from igops.mimo.receiver.noise import NoiseShape, hermitian_power
from igops.mimo.receiver.snapshots import mean_power
from igops.mimo.receiver.timing import TimingSearch, align, ramps
from igops.mimo.statistics.learning.cancellation import CellView, JointEstimate, exact_views, signatures
from igops.mimo.statistics.learning.cells import Cell, stretches
from igops.mimo.statistics.learning.columns import modes_prior
from igops.mimo.statistics.learning.paths import fit_paths
from igops.mimo.statistics.learning.steady import form_prior, heard_forms, steady_gains
from igops.mimo.statistics.learning.threads import in_parallel
from igops.mimo.statistics.learning.windows import DelayWindows
from igops.mimo.statistics.prior import Prior
from igops.mimo.system.delays import Band
from igops.resources import available_memory


@dataclass(frozen=True)
class _Effort:
    dimensions: int  # of a cell, at most
    steps: int  # of its fit
    exact: bool  # whether users on fixed pilots are parted exactly
    final: bool = False


# Early rounds only have to make the next cancellation better.
_ROUGH, _BETTER, _FINAL = _Effort(200, 8, False), _Effort(260, 10, True), _Effort(500, 24, True, final=True)
_MOST_REPEATS = 4
_SETTLED = 0.02  # the share by which a round must lower the residual for another to follow
_FLOOR = 3e-5  # of a cell's power, below which nothing is learned however little the noise
_OWN_AXES = 12
_TRACE = 1e-3
_MOST_EXACT = 5000  # modes


class Separation:
    """The training snapshots of users who share tones, with what has been learned of them and of the noise.

    Parameters
    ----------
    windows, users, tones
        The users, and the positions of the subcarriers that they sound.
    received, pilots
        (snapshot, antenna, subcarrier) of power near 1, and ([snapshot,] user, subcarrier).
    noise, least_noise
        A first measure of the noise on ``tones``, and the level that no later one may fall under.
    waves
        (antenna, wave): how the array hears plane waves.
    """

    def __init__(
        self,
        windows: DelayWindows,
        users: Array,
        tones: Array,
        received: Array,
        pilots: Array,
        noise: NoiseShape,
        least_noise: float,
        waves: Array,
    ) -> None:
        self._windows, self._users, self._tones, self._waves = windows, users, tones, waves
        self._uplink, self._received = windows.uplink, received[..., tones]
        self._whole_pilots, self._pilots = pilots, pilots.reshape(-1, *pilots.shape[-2:])[..., tones]
        self.noise, self._least_noise = noise, least_noise
        self._shifts: dict[int, Array] = {}
        self._keep_timing = False
        self._left = np.inf  # the power of the last residual

    def learn(self, prior: Prior) -> Prior:
        """Return the users' prior, starting from a rough one."""
        first_noise, prior = self.noise, self._paths(prior)
        if not (steady := self._take_steady(prior, first_noise)):
            return prior
        moving = np.setdiff1d(self._users, [part.owner[0] for part in steady])
        # A user who has stood still may move again, so a trace of its paths stays.
        trace = replace(
            prior.of_users(np.setdiff1d(self._users, moving)).scaled(_TRACE), timing_spread=prior.timing_spread
        )
        self._keep_timing = True
        return Prior.join([*steady, trace, self._paths(Prior.join([prior.of_users(moving), trace]))])

    def _take_steady(self, prior: Prior, noise: NoiseShape) -> list[Prior]:
        """Return the columns of each user whose channel never changes, and take its signal out of the data."""
        cells, joint = self._last
        owns = {user: [index for index, cell in enumerate(cells) if cell.user == user] for user in self._users}
        gains = {
            user: found
            for user, own in owns.items()
            if (found := steady_gains(joint.coordinates(own), sum(len(cells[index].modes[0]) for index in own)))
            is not None
        }
        if not gains:
            return []
        others = joint.signal([index for user, own in owns.items() if user not in gains for index in own])
        values = self._received - self._last_noise.color(others) * np.float32(np.sqrt(self._last_noise.level))
        # Tones that paths could not fit have passed for spurs, so the noise's first shape serves here.
        self.noise, unit = replace(noise, level=self.noise.level), np.sqrt(self.noise.level)
        sent = self._sent()[:, list(gains)] * np.transpose(list(gains.values()))[..., None]
        band, grids = Band.of(self._uplink, self._tones), []
        for user in gains:
            taps, (start, stop) = np.r_[prior.of_users(user).tap, cells[owns[user][0]].first], self._window(user)
            margin = 4 * band.resolution + np.ptp(taps) / 2
            grids.append(
                np.arange(max(start, taps.min() - margin), min(stop, taps.max() + margin), band.resolution / 2)
            )
        forms, errors = heard_forms(band, grids, sent, noise.whiten(values) / unit)
        forms = unit * (forms if noise.whitener is None else np.linalg.solve(noise.whitener, forms))
        signal = np.einsum("skl,kal->sal", sent * np.sqrt(noise.tones), forms[..., self._tones])
        self._received = self._received - signal.astype(np.complex64)
        whole = Band.of(self._uplink)
        return [form_prior(whole, *part) for part in zip(gains, forms, errors * unit**2, strict=True)]

    def _paths(self, prior: Prior) -> Prior:
        prior = self._round(prior, _ROUGH, first=True)
        for _ in range(_MOST_REPEATS):
            before = self._left
            prior = self._round(prior, _BETTER, first=False)
            if self._is_fixed or (self._left > (1 - _SETTLED) * before and self._added <= len(self._users) / 8):
                break
        return self._round(prior, _FINAL, first=False)

    def _round(self, prior: Prior, effort: _Effort, *, first: bool) -> Prior:
        uplink, noise = self._uplink, self.noise
        values = noise.whiten(self._received) / np.float32(np.sqrt(noise.level))
        whitener = np.eye(uplink.antennas) if noise.whitener is None else noise.whitener
        cells = self._cells(prior.scaled(1 / noise.level), whitener, effort)
        joint = JointEstimate(cells, values, self._sent())
        self._last, self._last_noise = (cells.copy(), joint), noise
        cells += self._new_cells(cells, joint, whitener)
        self._added = len(cells) - joint.cells
        if not self._keep_timing:
            self._retime(cells, joint, first)
        sent = self._sent()
        fitted = in_parallel(partial(self._refit, cells, joint, sent, effort), range(len(cells)), self._is_large)
        views = self._views([cell for cell, _ in fitted], joint, values, sent, effort)
        parts = in_parallel(partial(self._fit, effort), views, self._is_large)
        lost = np.zeros(uplink.users)
        for cell, energy in fitted:
            lost[cell.user] += energy / (cell.band.energy * uplink.antennas)
        parts.append(replace(Prior.empty(uplink, on_beams=False), unexplained=lost, diffuse=lost))
        result = self._windows.hand_over(Prior.join(parts)).scaled(noise.level)
        residual, kept = noise.color(joint.residual), max(1 - joint.absorbed, 0.5)
        # Under pilots that change, a missing path would pass for interference from its direction, and stay hidden.
        left = NoiseShape.measure(residual, kept, directions=self._is_fixed)
        self._left = mean_power(residual) * noise.level / kept
        self.noise = replace(left, level=max(left.level * noise.level, self._least_noise))
        spread = np.zeros(uplink.users)
        spread[list(self._shifts)] = [np.std(shifts) for shifts in self._shifts.values()]
        return replace(result, timing_spread=spread)

    @property
    def _is_fixed(self) -> bool:
        return len(self._pilots) == 1 and not self._shifts

    @property
    def _is_large(self) -> bool:
        return self._uplink.antennas >= 32

    def _sent(self) -> Array:
        """Return the pilots as the whitened data hold them, timing included: (snapshot or 1, user, seen)."""
        sent = self._pilots / np.sqrt(self.noise.tones)
        if self._shifts:
            sent = np.broadcast_to(sent, (len(self._received), *sent.shape[1:])).copy()
        for user, shifts in self._shifts.items():
            sent[:, user] *= ramps(self._band(user), shifts)
        return sent

    def _active(self, user: int) -> Array:
        return np.broadcast_to(self._pilots[:, user].any(axis=1), len(self._received))

    def _band(self, user: int) -> Band:
        power = squared_magnitude(self._pilots[:, user])
        return Band(self._uplink, self._tones, np.sqrt(power[power.any(axis=1)].mean(axis=0) / self.noise.tones))

    def _window(self, user: int) -> tuple[float, float]:
        start = float(self._windows.start[user])
        return start, start + self._windows.aliases.following(user)[1]

    def _cells(self, prior: Prior, whitener: Array, effort: _Effort) -> list[Cell]:
        """Return cells that cover the paths of ``prior``, and at least one for each user."""

        def of_user(user: int) -> list[Cell]:
            own, band = prior.of_users(user), self._band(user)
            taps, power = own.paths[1], np.bincount(own.paths[2], own.power, len(own.paths[1]))
            spans = stretches(taps, power, self._window(user), band.resolution) or [(0.0, 0.0)]
            number = np.searchsorted([last for _, last in spans[:-1]], own.tap)
            parts = (own.take(np.flatnonzero(number == place)) for place in range(len(spans)))
            most = 2 * effort.dimensions
            cells = [
                Cell.spanning(part, user, *span, band, whitener, most) for part, span in zip(parts, spans, strict=True)
            ]
            for cell in cells:
                cell.modes  # noqa: B018  # found here, on every thread
            return cells

        return [cell for cells in in_parallel(of_user, self._users, self._is_large) for cell in cells]

    def _new_cells(self, cells: list[Cell], joint: JointEstimate, whitener: Array) -> list[Cell]:
        """Widen ``cells``, or return more, for power in the residual at delays that they lack."""
        windows, empty = self._windows, Prior.empty(self._uplink, on_beams=False)
        residual = joint.residual
        whole = np.zeros((*residual.shape[:2], self._uplink.subcarriers), residual.dtype)
        whole[..., self._tones] = residual
        profile, added = (
            windows.profile(whole, self._whole_pilots, np.median(squared_magnitude(residual).mean(axis=(0, 1)))),
            [],
        )
        for user in self._users:
            own, band = [index for index, cell in enumerate(cells) if cell.user == user], self._band(user)
            profile[user] += windows.faint(
                user, whole, self._whole_pilots, np.hstack([cells[index].axes[:, :_OWN_AXES] for index in own])
            )
            taps, power = windows.taps[profile[user] > 0], profile[user, profile[user] > 0]
            edges = [
                self._window(user)[0],
                *(tap for i in own for tap in (cells[i].first, cells[i].last)),
                self._window(user)[1],
            ]
            for place, gap in enumerate(zip(edges[::2], edges[1::2], strict=True)):
                inside = (taps > gap[0]) & (taps < gap[1])
                for first, last in stretches(taps[inside], power[inside], gap, band.resolution):
                    narrow = last - first <= 3 * band.resolution
                    if narrow and place > 0 and first <= gap[0]:
                        cells[own[place - 1]] = _widened(cells[own[place - 1]], last=last)
                    elif narrow and place < len(own) and last >= gap[1]:
                        cells[own[place]] = _widened(cells[own[place]], first=first)
                    else:
                        added.append(Cell.spanning(empty, user, first, last, band, whitener, 0))
        return added

    def _retime(self, cells: list[Cell], joint: JointEstimate, first: bool) -> None:
        """Find each user's timing in each snapshot: blindly at first, and later under its paths."""
        plain = self._pilots / np.sqrt(self.noise.tones)

        def shifts_of(user: int) -> Array | None:
            own = [index for index, cell in enumerate(cells[: joint.cells]) if cell.user == user]
            band, active = self._band(user), self._active(user)
            unwind = signatures(cells[own[0]], np.ones(1), plain).conj().mT
            channels = ((joint.signal(own) + joint.residual) * unwind)[active]
            reach, shifts = min(self._uplink.taps, np.ptp(self._window(user))) / 3, np.zeros(len(active))
            if user not in self._shifts:
                found = align(band, channels, 1.0, reach)
            else:
                columns = Prior.join([cells[index].prior for index in own]).strongest(300)
                if not len(columns.tap):
                    return self._shifts[user]
                vectors = columns.vectors() @ cells[own[0]].whitener.T * np.sqrt(columns.power)[:, None]
                search = TimingSearch(band, vectors, band.delays(columns.tap).T)
                found = np.array([search.find(snapshot, reach) for snapshot in channels])
            if found is None:
                return None
            shifts[active] = found
            return shifts

        users = list(self._users if first else self._shifts)
        found = in_parallel(shifts_of, users, self._is_large)
        self._shifts = {user: shifts for user, shifts in zip(users, found, strict=True) if shifts is not None}

    def _refit(
        self, cells: list[Cell], joint: JointEstimate, sent: Array, effort: _Effort, index: int
    ) -> tuple[Cell, float]:
        """Return a cell with the directions and delays that the data show in it, and the energy that it leaves out."""
        cell, own = cells[index], [index] if index < joint.cells else []
        basis, (gain, noise) = signatures(cell, cell.reach, sent), joint.extrinsic(own, cell, cell.reach)
        values = joint.signal(own, basis) + gain @ (joint.residual @ basis.conj())
        return cell.fitted_to(values[self._active(cell.user)], noise, _FLOOR, effort.dimensions)

    def _views(
        self, cells: list[Cell], joint: JointEstimate, values: Array, sent: Array, effort: _Effort
    ) -> list[CellView]:
        """Part the cells exactly where their overlap is fixed. Elsewhere, others' errors count as noise."""
        alive = [index for index, cell in enumerate(cells) if cell.size]
        if effort.exact and len(sent) == 1 and alive:
            modes = sum(in_parallel(lambda index: len(cells[index].modes[0]), alive, self._is_large))
            memory = 16 * modes * (2 * modes + sum(cell.size for cell in cells))
            if modes <= _MOST_EXACT and memory < available_memory() / 2:
                return exact_views([cells[index] for index in alive], values, sent)
        runs: list[list[int]] = []
        for index in sorted(alive, key=lambda index: (cells[index].user, cells[index].first)):
            cell, before = cells[index], cells[runs[-1][-1]] if runs else None
            if before is None or before.user != cell.user or cell.first - before.last > cell.band.resolution:
                runs.append([])
            runs[-1].append(index)

        def of_run(run: list[int]) -> list[CellView]:
            own, active = [index for index in run if index < joint.cells], self._active(cells[run[0]].user)
            gain, noise = joint.extrinsic(own, cells[run[0]], np.hstack([cells[index].delays for index in run]))
            extra = hermitian_power(noise, -0.5)
            alone = extra.astype(np.complex64) @ (joint.signal(own) + gain @ joint.residual)
            return exact_views(
                [cells[index].whitened(extra) for index in run], alone[active], sent[active] if len(sent) > 1 else sent
            )

        return [view for views in in_parallel(of_run, runs, self._is_large) for view in views]

    def _fit(self, effort: _Effort, view: CellView) -> Prior:
        """Return the prior of one cell, in units of the noise."""
        cell, antennas = view.cell, self._uplink.antennas
        level = 1 + _FLOOR * squared_magnitude(view.values).sum(axis=1).mean() / (antennas * len(cell.band.rows))
        view = CellView(cell, view.values / np.sqrt(level), (view.noise + (level - 1) * np.eye(cell.size)) / level)
        paths = fit_paths(view, self._waves, effort.steps, final=effort.final)
        modes = []
        for root in paths.roots:
            energy = squared_magnitude(root).sum(axis=0)
            modes.append((energy, root / np.sqrt(energy)))
        # Whitening has shrunk the directions that hold interference, and the miss is stated as it was before.
        unit = squared_magnitude(np.linalg.solve(cell.whitener, cell.axes)).sum(axis=0).mean()
        missed = paths.missed * unit / antennas * (np.arange(self._uplink.users) == cell.user)
        prior = replace(modes_prior(self._uplink, cell.user, paths.taps, modes), unexplained=missed, diffuse=missed)
        return prior.scaled(level / cell.band.energy)


def _widened(cell: Cell, **edge: float) -> Cell:
    return replace(cell, **edge)  # type: ignore[arg-type]
