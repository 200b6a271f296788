"""What QuaDRiGa's ``mat_save`` writes, presented as the variables that its users save themselves."""

import re
from dataclasses import replace

import numpy as np

from igops.errors import InputError
from igops.io.formats.variable import Contents

QUADRIGA_MAT = "QuaDRiGa's mat_save"
STORED = re.compile(r"channel_([0-9]{5})_(?:par_(?=element_position))?(\w+)")
_NAMES = {"Coeffs": "coeff", "Delays": "delay", "CenterFrequency": "center_frequency"}


def rename_channels(contents: Contents) -> None:
    """Turn ``channel_00001_Coeffs`` into ``channel/1/coeff``, and so on, if the file is of that kind."""
    matches = [match for name in contents.variables if (match := STORED.fullmatch(name))]
    if not matches or "ChannelDims" not in contents.variables:
        return
    sizes = contents.variables["ChannelDims"].read().ravel()
    if np.count_nonzero(sizes > 1) > 1:
        raise InputError(
            f"{contents.path} holds {' × '.join(map(str, sizes[:3]))} channels, so several base stations or carriers. "
            "Save those of one, as in mat_save(c(:, 1), file)."
        )
    contents.format = QUADRIGA_MAT
    for match in matches:
        name = f"channel/{int(match[1])}/{_NAMES.get(match[2], match[2])}"
        contents.add(replace(contents.variables.pop(match[0]), name=name))
    for number in range(1, int(sizes.prod()) + 1):
        if f"channel/{number}/coeff" not in contents.variables:
            raise InputError(f"Channel {number} in {contents.path} has no coefficients. Save it with them.")
