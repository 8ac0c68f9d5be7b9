"""τ² = tr C + 1.5‖C‖²_F from an ensemble: Slivinski and Snyder's (16) to (18).

C is the covariance of the predicted observations in units of S, the covariance in the weights:
R for the standard proposal, and R + HQHᵀ for the optimal one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpcda.numerics import rows
from hpcda.parallel.ensemble import Ensemble
from hpcda.parallel.transpose import Transpose
from hpcda.types import Array

FEWEST_MEMBERS = 5  # the corrected norm takes four, and the jackknife leaves one out
#: Rows of unit length, rounded to multiples of 1/GRID, have products that add exactly.
GRID = 2.0**26

#: Applies S⁻¹ to each row of `(k, m)`.
Solve = Callable[[Array], Array]


class Spectrum(NamedTuple):
    """What N members say of C."""

    trace: float
    #: ‖C‖²_F: of the sample covariance, of its diagonal alone, and corrected for a small sample.
    sample_norm: float
    diagonal_norm: float
    norm: float
    #: The diagonal approximation's trace, which differs from `trace` unless S is diagonal.
    diagonal_trace: float
    #: The sampling variance of the corrected τ².
    variance: float
    #: The leading eigenvalue's share of the sample's τ².
    leading_share: float


def tau2(trace: float, norm: float) -> float:
    """(17): the variance of the log weights, averaged over the observations' values."""
    return trace + 1.5 * norm


def van_leeuwen(count: float, ensemble_variance: float, error_variance: float) -> float:
    """Van Leeuwen's (2017) estimate (5.40) of the same variance, from M, Vₓ and V_β + V_y."""
    ratio = ensemble_variance / error_variance
    return count * (ratio**2 / 2 + ratio)


def coordinates(ensemble: Ensemble, anomalies: Array, solve: Solve) -> Array:
    """Collective: Z, `(N, min(N, m))`, such that ZZᵀ = AS⁻¹Aᵀ for the `anomalies` A, `(k, m)`."""
    count = anomalies.shape[1]
    if count <= ensemble.size:
        return ensemble.collect(anomalies) @ _root(solve(np.eye(count)))
    transpose, blocks, units = Transpose(ensemble.layout, count), [], []
    for factor in (anomalies, solve(anomalies)):
        lengths = np.sqrt(ensemble.collect(rows.dot(factor, factor)))
        units.append(np.where(lengths > 0, lengths, 1) / GRID)
        blocks.append(transpose.to_block(np.rint(factor / units[-1][ensemble.ids, None])))
    return _root(ensemble.comm.sum(blocks[0] @ blocks[1].T) * np.outer(*units))


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))


def unbiased_norm(squares: Array, row_squares: Array, total: Array, size: int) -> Array:
    """‖C‖²_F without bias, whatever the members' law, from their Gram matrix G less its diagonal.

    The arguments are ΣᵢⱼGᵢⱼ², Σᵢ(ΣⱼGᵢⱼ)² and ΣᵢⱼGᵢⱼ. The result is the mean of
    ((xᵢ − xⱼ)ᵀ(xₖ − xₗ))²/4 over all sets of four distinct members.
    """
    pairs = squares - 2 * row_squares / (size - 2) + total**2 / ((size - 1) * (size - 2))
    return pairs / (size * (size - 3))


def describe(z: Array, diagonal: Array, independent: bool) -> Spectrum:
    """From the `coordinates` and the ratios of the variances, Cⱼⱼ if S is `independent`."""
    size, inner = len(z), z.T @ z
    lengths = (z * z).sum(axis=1)
    squares = ((z @ inner) * z).sum(axis=1) - lengths**2  # each row's, off the diagonal
    sums = -lengths  # anomalies add up to zero
    whole = squares.sum(), sums @ sums, sums.sum()
    trace, norm = lengths.sum() / (size - 1), float(unbiased_norm(*whole, size))

    crossed = z @ (z.T @ sums) - lengths * sums
    norms = unbiased_norm(
        whole[0] - 2 * squares,
        whole[1] - sums**2 - 2 * crossed + squares,
        whole[2] - 2 * sums,
        size - 1,
    )
    traces = (lengths.sum() - lengths * size / (size - 1)) / (size - 2)
    jackknife = (size - 1) * np.var(traces + 1.5 * norms)

    eigenvalues = np.linalg.eigvalsh(inner) / (size - 1)
    terms = eigenvalues * (1 + 1.5 * eigenvalues)
    diagonal_norm = float(diagonal @ diagonal)
    # No covariance has a smaller norm than its diagonal, or than equal eigenvalues give.
    least = (diagonal_norm if independent else trace**2 / len(diagonal)) * (size - 1) / (size + 1)
    return Spectrum(
        trace=float(trace),
        sample_norm=float(eigenvalues @ eigenvalues),
        diagonal_norm=diagonal_norm,
        norm=max(norm, float(least)),
        diagonal_trace=float(diagonal.sum()),
        variance=float(jackknife),
        leading_share=float(terms[-1] / max(terms.sum(), np.finfo(float).tiny)),
    )
