"""Seeded problems that are hard to solve accurately, and their answers in extended precision."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import igops

SHAPES = ("wide", "tall", "rank-deficient")
LIMITS = {"single": 1e-3, "double": 1e-6}


class Outcome(NamedTuple):
    shape: str
    precision: str
    converged: bool
    error: float
    claimed: float


def draw(rng, *shape, real):
    return rng.standard_normal(shape) + (0 if real else 1j * rng.standard_normal(shape))


def matrix(rng, shape, real):
    """Return up to 500 rows and columns, with even, graded or scaled entries, or many zeros."""
    longer = round(np.exp(rng.uniform(np.log(2), np.log(500))))
    shorter = max(1, round(longer * rng.uniform(0.1, 1)))
    wide = shape == "wide" or (shape == "rank-deficient" and rng.random() < 0.4)
    rows, columns = (shorter, longer) if wide else (longer, shorter)
    a, kind = draw(rng, rows, columns, real=real), rng.integers(4)
    if kind == 1:
        left, _, right = np.linalg.svd(a, full_matrices=False)
        a = (left * np.geomspace(1, 10 ** -rng.uniform(1, 6), shorter)) @ right
    elif kind == 2:
        a = a * 10 ** rng.uniform(-2, 2, columns)
    elif kind == 3:
        a = a * (rng.random(a.shape) < 0.2) + np.eye(rows, columns)
    if shape == "rank-deficient":
        rank = max(1, round(shorter * rng.uniform(0.1, 0.9)))
        mixed = rng.random() < 0.5  # or else columns repeat exactly
        a = a[:, :rank] @ draw(rng, rank, columns, real=real) if mixed else a[:, rng.integers(rank, size=columns)]
    return a * 10 ** rng.uniform(-3, 3)


def problem(seed):
    """Return the shape's name, A, y, the prior variances and the noise variance."""
    rng, shape = np.random.default_rng(seed), SHAPES[seed % 3]
    real, single = rng.random() < 0.5, seed % 2 == 1
    a = matrix(rng, shape, real)
    prior = 10 ** (rng.uniform(-3, 3) + rng.choice([0, 3, 6, 12]) * rng.uniform(-0.5, 0.5, a.shape[1]))
    power = np.mean(np.abs(a) ** 2 @ prior)
    noise = power * 10 ** (-min(rng.uniform(-10, 100), 80) / 10)
    y = a @ (np.sqrt(prior) * draw(rng, len(prior), real=real)) + np.sqrt(noise) * draw(rng, len(a), real=real)
    if rng.random() < 0.2:  # data that the model does not explain
        y = np.sqrt(power) * draw(rng, len(a), real=real)
    dtype = ("f" if real else "F") if single else ("d" if real else "D")
    return shape, a.astype(dtype), y.astype(dtype), prior, noise


def exact_mean(a, y, prior, noise):
    """Correct a dense QR solution with residuals in extended precision, until nothing changes."""
    long = np.clongdouble if np.iscomplexobj(a) else np.longdouble
    root, whole, mean = np.sqrt(prior), a.astype(long), np.zeros(len(prior), long)
    upper = np.linalg.qr(np.vstack([a * (root / np.sqrt(noise)), np.eye(len(prior))]), "r")
    for _ in range(10):
        residual = whole.conj().T @ (y - whole @ mean) / noise - mean / prior
        correction = root * scipy.linalg.cho_solve((upper, False), (root * residual).astype(upper.dtype))
        mean = mean + correction
    if np.linalg.norm(correction) > 1e-8 * np.linalg.norm(mean.astype(upper.dtype)):
        raise ArithmeticError("The reference did not settle.")
    return mean.astype(upper.dtype)


def attempt(seed):
    """Solve one problem with default options. A is dense, sparse or opaque."""
    shape, a, y, prior, noise = problem(seed)
    opaque = LinearOperator(a.shape, a.dot, a.conj().T.dot, dtype=a.dtype)
    operator = (a, a, a, scipy.sparse.csr_array(a), opaque)[seed % 5]
    with warnings.catch_warnings(action="ignore", category=igops.ConvergenceWarning):
        result = igops.solve(operator, y, prior_variance=prior, noise_variance=noise)
    truth = exact_mean(a, y, prior, noise)
    error = float(np.linalg.norm(result.mean - truth) / np.linalg.norm(truth))
    precision = "single" if a.dtype.char in "fF" else "double"
    return Outcome(shape, precision, result.converged, error, result.relative_error)
