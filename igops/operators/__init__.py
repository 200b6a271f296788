"""pylops operators, and what a solver may ask of any operator."""

from igops.operators import structure as _structure  # noqa: F401  (registers the conversions)
from igops.operators.base import Operator, as_operator
from igops.operators.diagonal import Diagonal
from igops.operators.khatri_rao import KhatriRao
from igops.operators.kronecker import Kronecker
from igops.operators.nonuniform_dft import NonuniformDFT
from igops.operators.opaque import Opaque
from igops.operators.partial_dft import PartialDFT
from igops.operators.selection import Selection
from igops.operators.zadoff_chu import ZadoffChu

__all__ = [
    "Diagonal",
    "KhatriRao",
    "Kronecker",
    "NonuniformDFT",
    "Opaque",
    "Operator",
    "PartialDFT",
    "Selection",
    "ZadoffChu",
    "as_operator",
]
