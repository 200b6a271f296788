"""The table that a newcomer sees first: what each way of estimating gives on the same channels and noise."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from igops.experiments.cases import Protocol
from igops.experiments.rows import Row
from igops.experiments.sweeps import Progress, sweep

TRAINING_SNR_DB = 10.0
NAMES = ("least squares", "paper, IC-SIGA", "paper, IC-IGA", "igops, from pilots", "igops, from true channels")
_BY_SPLIT = dict(zip(("ls", "ic-siga", "ic-iga"), NAMES, strict=False))


def compare(channels: Any, protocol: Protocol, progress: Progress, **grid: Any) -> tuple[list[Row], list[Row]]:
    """Return the rows of the default estimator under ``protocol``, and those of every way in ``NAMES``.

    The paper's model is learned from true channels, which favours it. ``grid`` holds other arguments of ``sweep``.
    """
    from_pilots = protocol.training_snr_db is not None
    known = replace(protocol, training_snr_db=None, hopping=False)
    heard = protocol if from_pilots else replace(protocol, training_snr_db=TRAINING_SNR_DB)

    def part(before: int, share: int) -> Callable[[int, int], object]:
        return lambda done, total: progress(before * total // share + done, len(NAMES) * total // share)

    paper = sweep(channels, splits=list(_BY_SPLIT), kinds="paper", protocol=known, progress=part(0, 3), **grid)
    pilots = sweep(channels, protocol=heard, progress=part(3, 1), **grid)
    truth = sweep(channels, protocol=known, progress=part(4, 1), **grid)
    rows = [replace(row, split=_BY_SPLIT[row.split]) for row in paper]
    rows += [replace(row, split=name) for name, own in zip(NAMES[3:], (pilots, truth), strict=True) for row in own]
    return pilots if from_pilots else truth, rows
