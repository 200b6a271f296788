"""Tests of a user's operator with random vectors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from igops.arrays import Array, gaussian
from igops.errors import InputError
from igops.operators.base import Operator

ALLOWED = 1e-4
"""Loose enough for an operator that works in single precision without saying so."""


@contextmanager
def naming_faults(label: str) -> Iterator[None]:
    """Turn what a user's operator raises into an error that names it."""
    try:
        with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):  # the tests say more
            yield
    except NotImplementedError:
        raise InputError(f"{label} has no adjoint. Give it an rmatvec that applies Aᴴ.") from None
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{label} cannot be applied: {error}. Check its shape against its output.") from error


def dot_test(operator: Operator, label: str, *, real: bool) -> tuple[float, bool]:
    """Return the relative gap between yᴴ(Ax) and (Aᴴy)ᴴx, and whether any output was complex.

    It takes two products each way, on ``real`` vectors or complex ones.
    """
    rng, (rows, columns) = np.random.default_rng(0), operator.shape
    x, y = gaussian(rng, (2, columns), real=real), gaussian(rng, (2, rows), real=real)
    with naming_faults(label):
        ax, ahy = operator.forward(x), operator.backward(y)
    if (np.shape(ax), np.shape(ahy)) != (y.shape, x.shape):
        raise InputError(f"{label} returns the wrong shape. forward takes (batch, column) to (batch, row).")
    if not (np.isfinite(ax).all() and np.isfinite(ahy).all()):
        raise InputError(f"{label} returns NaN or infinity for finite input. Check its entries.")
    unit = max(np.abs(ax).max(initial=0), np.abs(ahy).max(initial=0), 1e-300)
    left, right = y.conj() @ (ax / unit).T, (ahy / unit).conj() @ x.T
    difference = left - right if operator.clinear else (left - right).real
    # The products can be small by chance, and then their usual size is the measure.
    size = np.max([np.linalg.norm(left), np.linalg.norm(right), np.linalg.norm(ax / unit), 1e-300])
    return float(np.linalg.norm(difference) / size), np.iscomplexobj(ax) or np.iscomplexobj(ahy)


def nonlinearity(operator: Operator, label: str, factor: complex) -> float:
    """Return how far A(u + factor·v) is from Au + factor·Av, relative to their size."""
    u, v = gaussian(np.random.default_rng(0), (2, operator.shape[1]), real=operator.dtype.kind != "c")
    with naming_faults(label):
        images = operator.forward(np.array([u, v, u + factor * v]))
    images = images / max(np.abs(images).max(initial=0), 1e-300)
    return float(
        np.linalg.norm(images[2] - images[0] - factor * images[1]) / np.maximum(np.linalg.norm(images), 1e-300)
    )


def wrong_adjoint(label: str, gap: float) -> InputError:
    """Return the error for a failed dot test."""
    return InputError(
        f"{label} has a wrong adjoint: in a dot test, yᴴ(Ax) and (Aᴴy)ᴴx differ by {gap:.2%}. rmatvec must apply the "
        "conjugate transpose of matvec, with the same scale. If it is meant to be approximate, pass "
        "igops.operators.Opaque(A, check_adjoint=False)."
    )


def check_subclass(operator: Operator) -> None:
    """Test a user's own :class:`Operator` as an opaque one is tested, and the shortcuts that it offers."""
    label = f"The {operator.shape[0]}×{operator.shape[1]} {type(operator).__name__}"
    x = gaussian(np.random.default_rng(0), (1, operator.shape[1]))
    gap = max(dot_test(operator, label, real=real)[0] for real in (True, False))
    if operator.dtype.kind != "c" and np.any(operator.forward(x.real).imag):
        raise InputError(f"{label} is complex, but its dtype is {operator.dtype}. Declare a complex dtype.")
    if nonlinearity(operator, label, 2j) > ALLOWED:
        raise InputError(f"{label} is not linear over complex numbers. If it is over the reals, set clinear = False.")
    if gap > ALLOWED:
        raise wrong_adjoint(label, gap)
    some = np.unique(np.linspace(0, operator.shape[1] - 1, 5).astype(int))
    picked: Array = Operator.columns(operator, some)
    gram = picked.conj().T @ picked
    answers = {
        "gram": lambda: (operator.gram(x), operator.backward(operator.forward(x))),
        "gram_block": lambda: (operator.gram_block(some, some), gram),
        "gram_diagonal": lambda: (operator.gram_diagonal()[some], gram.diagonal()),
        "columns": lambda: (operator.columns(some), picked),
    }
    for name, answer in answers.items():
        if getattr(type(operator), name) is not getattr(Operator, name):
            given, expected = answer()
            if given.shape != expected.shape or np.linalg.norm(given - expected) > ALLOWED * np.linalg.norm(expected):
                raise InputError(f"{label} has a {name} that disagrees with forward and backward. Mend or remove it.")
