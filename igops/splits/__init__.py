"""Ways to cut a posterior into terms, and the beliefs that those terms exchange."""

from igops.errors import InputError
from igops.splits.base import Split
from igops.splits.block_ic import BlockIC
from igops.splits.cancellation import Cancellation
from igops.splits.ic_iga import ICIGA
from igops.splits.ic_siga import ICSIGA
from igops.splits.iga import IGA
from igops.splits.model import Model
from igops.splits.scheme import Beliefs, Conditions, Scheme
from igops.splits.siga import SIGA
from igops.splits.terms import LowRank

__all__ = [
    "ICIGA",
    "ICSIGA",
    "IGA",
    "SIGA",
    "Beliefs",
    "BlockIC",
    "Cancellation",
    "Conditions",
    "LowRank",
    "Model",
    "Scheme",
    "Split",
]

_BY_NAME: dict[str, type[Split]] = {"iga": IGA, "siga": SIGA, "ic-iga": ICIGA, "ic-siga": ICSIGA}


def as_split(split: str | Split) -> Split:
    """Return ``split``, or the built-in split with that name."""
    if isinstance(split, Split):
        return split
    if isinstance(split, type) and issubclass(split, Split):
        raise InputError(f"split is the class {split.__name__}. Pass an instance: {split.__name__}().")
    if isinstance(split, str) and (kind := _BY_NAME.get(split.lower().replace("_", "-"))):
        return kind()
    raise InputError(f"Unknown split {split!r}. Choose {', '.join(_BY_NAME)}, or pass a Split.")
