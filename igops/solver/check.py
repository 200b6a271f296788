"""Tells the author of a split whether it is right."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from igops.arrays import Array, Seed, gaussian
from igops.errors import InputError
from igops.solver.exact import Factor
from igops.solver.problem import Problem
from igops.splits import SIGA, Model, Scheme, Split, as_split
from igops.splits.base import general_scheme
from igops.splits.general import GeneralScheme

_ALLOWED = 1e-6
_LARGEST = 2000


@dataclass(frozen=True, kw_only=True)
class SplitCheck:
    """What :func:`check_split` found. It is true if there is no fault, and prints as a report."""

    faults: tuple[str, ...]
    """One sentence for each fault."""
    mean_error: float | None = None
    """The relative distance from the terms' mean to the MMSE mean, or None if the terms give no Gaussian."""
    closed_form_error: float | None = None
    """The largest relative gap between the closed form and the general m-projection, or None if not compared."""

    def __bool__(self) -> bool:
        return not self.faults

    def __str__(self) -> str:
        closed = "" if self.closed_form_error is None else " The closed form agrees with the general m-projection."
        return "\n".join(self.faults) or "The terms describe a posterior with the MMSE mean." + closed


def check_split(
    split: str | Split,
    A: Any = None,
    *,
    prior_variance: ArrayLike | None = None,
    noise_variance: ArrayLike = 0.3,
    prior_precision: Any = None,
    seed: Seed = 0,
) -> SplitCheck:
    """Test a split's terms, and its closed form if it has one, against dense algebra.

    Parameters
    ----------
    split
        The split to test.
    A, prior_variance, noise_variance, prior_precision
        A small problem, as for :class:`Solver`. Left out, A is a random complex 24×12 matrix and the prior is random.
    seed
        Of the random parts, y included.
    """
    split, rng = as_split(split), np.random.default_rng(seed)
    if A is None:
        A = gaussian(rng, (24, 12))
        A = A / np.abs(A) if isinstance(split, SIGA) else A
    columns = np.shape(A)[-1]
    if columns > _LARGEST:
        raise InputError(
            f"check_split uses dense algebra, and A has {columns:,} columns. Give it at most {_LARGEST:,}."
        )
    if prior_variance is None and prior_precision is None:
        prior_variance = rng.uniform(0.2, 2, columns)
    model = Problem(A, prior_variance, noise_variance, prior_precision=prior_precision).model
    y = gaussian(rng, (2, model.operator.shape[0]), real=model.operator.dtype.kind != "c")
    try:
        general = general_scheme(split, model)
        faults, mean_error = _check_terms(split, general, y)
        closed = split.prepare(model)
        if faults or isinstance(closed, GeneralScheme):
            return SplitCheck(faults=tuple(faults), mean_error=mean_error)
        gap = _closed_form_gap(closed, general, model, y)
    except InputError as error:
        return SplitCheck(faults=(str(error),))
    if not gap <= _ALLOWED:
        faults.append(f"The closed form of {split.name} differs from the general m-projection by {gap:.2g}.")
    return SplitCheck(faults=tuple(faults), mean_error=mean_error, closed_form_error=gap)


def _check_terms(split: Split, general: GeneralScheme, y: Array) -> tuple[list[str], float | None]:
    model, faults = general.model, []
    for stack in general.terms.stacks:
        values = np.zeros((1, 1)) if stack.low_rank else np.linalg.eigvalsh(stack.values)
        if np.any(values[:, 0] < -_ALLOWED * np.abs(values).max(axis=1)):
            return [
                f"A term of {split.name} is not positive semidefinite, so its auxiliary point is no Gaussian."
            ], None
    times, linear = general.equations(y)
    every = np.arange(len(model.prior_variance))
    precision = times(np.eye(len(every))).T
    try:
        np.linalg.cholesky(precision)
    except np.linalg.LinAlgError:
        return [f"ΣC + Λ_c of {split.name} is singular. Is the prior D⁻¹ missing from the terms or from Λ_c?"], None
    again = GeneralScheme(split.name, model, lambda model, _: general.yield_terms(model, y[0].copy()), general.common)
    if _gap(again.equations(y)[0](np.eye(len(every))).T, precision) > _ALLOWED:
        faults.append(f"The C of {split.name} depend on y, or on chance. Only b may depend on y.")
    error = _gap(np.linalg.solve(precision, linear.T).T, Factor(model).solve(model.information(y)))
    if not error <= _ALLOWED:
        faults.append(
            f"The terms of {split.name} have a mean {error:.2g} away from the MMSE mean. Σb differs from σ⁻²Aᴴy by "
            f"{_gap(linear, model.information(y)):.2g}, and ΣC + Λ_c from σ⁻²AᴴA + D⁻¹ by "
            f"{_gap(precision, model.precision_block(every, every)):.2g}."
        )
    return faults, error


def _closed_form_gap(closed: Scheme, general: Scheme, model: Model, y: Array) -> float:
    """Compare the target points over some exchanges."""
    mine, reference, gaps = closed.start(y, None), general.start(y, None), []
    information = model.information(y)
    # Damping weighs each mean by its precision. With none, a split that exchanges no precision must agree too.
    damping = 1.0 if mine.variance is None else 0.6
    for _ in range(3):
        for beliefs in (mine, reference):
            beliefs.exchange(damping, information - model.precision_times(beliefs.mean))
        gaps.append(0.0 if closed.shares_beliefs else _gap(mine.mean, reference.mean))
        if mine.variance is not None and reference.variance is not None:
            gaps.append(np.max(np.abs(mine.variance / reference.variance - 1)))
    return float(np.max(gaps))


def _gap(value: Array, reference: Array) -> float:
    return float(np.linalg.norm(value - reference) / max(float(np.linalg.norm(reference)), 1e-300))
