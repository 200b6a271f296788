"""Converts tracker files of versions 1 and 2, which held a whole tracker for each hop, to today's entries."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.mimo.model.history import packed
from igops.mimo.model.layout import STEPS
from igops.mimo.model.schema import ENTRIES, invalid
from igops.mimo.system.uplink import Uplink

_OF_STATE = {
    "unit": "unit",
    "first_time": "first",
    "last_time": "time",
    "snapshots": "snapshots",
    "double_precision": "double",
}
_RENAMED = {
    "track_soundings": "user_heard",
    "track_random_phase": "user_erratic",
    "track_timing_variance": "user_jitter",
    "track_coherence": "user_steadiness",
    "track_gain_variance": "user_chains",
    "track_missed_energy": "user_missing",
    "track_residual_origin": "leftover_origin",
    "residual_power": "leftover_excess",
    "residual_soundings": "leftover_depth",
    "path_delay_variance": "path_doubt",
    "path_packed_covariance": "path_packed",
    "path_total_precision": "path_evidence",
    "path_mode_power": "path_power",
    "path_mode_age": "path_stale",
    "path_white_variance": "path_white",
    "path_excess_variance": "path_surprise",
    "path_doppler_spectrum": "path_spectrum",
    "path_doppler_rate": "path_chirp",
    "path_gain_precision": "path_precision",
    "path_gain_variance": "path_noise",
}


def migrated(uplink: Uplink, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Return today's entries, flat and unchecked, for those of an earlier version."""
    try:
        return _from_version_2(uplink, _from_version_1(uplink, arrays) if "path_covariance" in arrays else arrays)
    except KeyError as error:
        raise invalid(error.args[0]) from None
    except (IndexError, TypeError, ValueError, ZeroDivisionError):
        raise invalid("parts" if "parts" in arrays else "user_paths") from None


def _from_version_1(uplink: Uplink, arrays: Mapping[str, Any]) -> dict[str, Any]:
    whole = np.reshape(arrays["path_covariance"], (-1, uplink.antennas, uplink.antennas))
    energy = np.einsum("pii->p", whole).real
    return {**arrays, "path_packed": packed(whole), "path_energy": energy, "path_stale": np.zeros(len(whole), int)}


def _from_version_2(uplink: Uplink, arrays: Mapping[str, Any]) -> dict[str, Any]:
    parts = [{**arrays, "users": np.arange(uplink.users), "tones": np.arange(uplink.subcarriers)}]
    for prefix in (f"part{number}_" for number in range(int(np.ravel(arrays.get("parts", 0))[0]))):
        parts.append({name.removeprefix(prefix): arrays[name] for name in arrays if name.startswith(prefix)})
    units, first = [np.ravel(part["unit"])[0] for part in parts], np.ravel(arrays["first"])[0]
    unit, bands, rows = next((own for own in units if own), 0.0), dict[bytes, int](), defaultdict(list)
    for part, ratio in zip(parts, (own / unit if own and own != unit else 1.0 for own in units), strict=True):
        mask = np.isin(np.arange(uplink.subcarriers), part["tones"])
        own = _part(uplink, part, mask, bands.setdefault(mask.tobytes(), len(bands)), first)
        for name, values in own.items():
            rows[name].append(np.ravel(values) * ratio ** ENTRIES[name].unit)
    entries: dict[str, Any] = {name: np.concatenate(values) for name, values in rows.items()}
    entries["band_subcarriers"] = np.frombuffer(b"".join(bands), bool)
    return entries | {name: arrays[former] for name, former in _OF_STATE.items()} | {"unit": unit}


def _part(uplink: Uplink, part: dict[str, Any], mask: Array, band: int, first: float) -> dict[str, Any]:
    """Return the tracks and the noise of one of version 2's trackers, which lay on a mask of subcarriers."""
    users, groups = np.ravel(part["users"]), np.ravel(part["noise_groups"])
    weights = np.zeros((min(int(groups.max()), len(groups)), uplink.subcarriers))
    weights[:, mask] = (groups == 1 + np.arange(len(weights))[:, None]) * np.ravel(part["noise_tones"])
    pilot_ratio = np.abs(part["pilots"]).max() / np.abs(uplink.pilots).max()
    own = {
        "track_user": users,
        "track_band": np.full(len(users), band),
        "track_start": np.full(len(users), np.ravel(part["first"])[0] - first),
        "track_window_start": np.zeros(len(users)),
        "track_period": np.full(len(users), np.ravel(part["snapshot_interval"])[0]),
        "residual_mean": np.reshape(part["leftover_mean"], (len(users), uplink.antennas, -1)).mT[:, ::STEPS],
        "noise_band": np.full(len(weights), band),
        "noise_levels": np.multiply(part.get("noise_levels", ()), pilot_ratio**2),
        "noise_subcarriers": weights,
    }
    former = (name for name, entry in ENTRIES.items() if entry.default is None)
    copied = (name for name in former if ENTRIES[name].first_axis in ("track", "step", "path", "group"))
    return {name: part.get(_RENAMED.get(name, name.replace("track_", "user_")), ()) for name in copied} | own
