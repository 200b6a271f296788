"""IC-SIGA: the paper's Algorithm 2."""

from functools import cached_property

from igops.arrays import Array
from igops.splits.cancellation import Cancellation
from igops.splits.ic_iga import ICIGA
from igops.splits.model import Model
from igops.splits.scheme import Scheme


class ICSIGA(ICIGA):
    """Interference cancellation of the means alone. It is the quickest split, and has no variance.

    Notes
    -----
    The terms of :class:`ICIGA`, with the precision pinned at c. The closed form proposes μₙ + (θ − Wμ)ₙ/cₙ, which is
    Jacobi's iteration.
    """

    name = "IC-SIGA"
    separable = True

    def prepare(self, model: Model) -> Scheme:
        return _Jacobi(model, 1 / model.rough_diagonal)


class _Jacobi(Cancellation):
    """Conjugate gradients do as well with a rough c. Only the paper's plain iteration probes for the exact one."""

    @cached_property
    def _step(self) -> Array:
        return 1 / self.model.diagonal
