"""The base class of every split."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from igops.arrays import Array
from igops.operators.explicit import Explicit
from igops.resources import require_memory
from igops.splits.general import GeneralScheme
from igops.splits.model import Model
from igops.splits.scheme import Scheme


class Split(ABC):
    """Cuts a posterior into terms (bₙ, Cₙ). Defining ``terms`` is enough.

    The terms stand for the Gaussian with precision ΣCₙ + Λ_c and linear part Σbₙ, whose mean must be the MMSE
    estimate. :func:`igops.check_split` tests that.
    """

    name: str = "Split"
    """What messages and tables call it. The name of the class, unless it is set."""

    separable: bool = False
    """Whether it may be prepared for a whole batch as one block-diagonal model, and has no variance.

    That holds if it treats each unknown by that unknown's own column and prior alone.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = vars(cls)
        if "name" not in own:
            cls.name = cls.__name__
        if own.keys() & {"terms", "common_precision", "prepare"} and "separable" not in own:
            cls.separable = False
        # An inherited closed form was derived for the parent's terms, and would silently ignore the new ones.
        if ("terms" in own or "common_precision" in own) and "prepare" not in own:
            cls.prepare = Split.prepare  # type: ignore[method-assign]

    @abstractmethod
    def terms(self, model: Model, y: Array) -> Iterable[tuple[Any, Any]]:
        """Yield (bₙ, Cₙ) for one snapshot ``y`` (measurement,).

        bₙ is (unknown,). Cₙ is Hermitian positive semidefinite and must not depend on ``y``. It may be a dense array,
        a sparse matrix or a :class:`LowRank`.
        """

    def common_precision(self, model: Model) -> Array:
        """Return the diagonal of Λ_c, which every auxiliary point shares. It is D⁻¹ unless overridden.

        If it is not, a ``prior_precision`` takes its place as one more term. If it is, the terms must hold that.
        """
        return 1 / model.prior_variance

    def prepare(self, model: Model) -> Scheme:
        """Return the general m-projection of the terms. Override it to give beliefs in closed form."""
        return general_scheme(self, model)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def general_scheme(split: Split, model: Model) -> GeneralScheme:
    """Return the general m-projection of a split's terms, whatever closed form it has."""
    prior = model.prior_precision
    if prior is None or type(split).common_precision is not Split.common_precision:
        return GeneralScheme(split.name, model, split.terms, split.common_precision(model))
    if not (isinstance(prior, Explicit) and prior.is_sparse):
        purpose = f"prior_precision as a dense term of {split.name}"
        require_memory(128 * prior.shape[0] ** 2, purpose, 'Use split="ic-siga", which needs only products.')
    matrix = prior.entries if isinstance(prior, Explicit) else prior.matrix()
    return GeneralScheme(split.name, model, partial(_with_prior, split, matrix), np.zeros(prior.shape[0]))


def _with_prior(split: Split, precision: Any, model: Model, y: Array) -> Iterator[tuple[Any, Any]]:
    yield from split.terms(model, y) or ()
    yield np.zeros(precision.shape[0]), precision
