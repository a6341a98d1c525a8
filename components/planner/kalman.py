"""EnKI's Kalman update, for an observation of 0 with the noise covariance I/λ.

    θ += K·(0 − y − noise)        K = C_θy·(C_yy + I/λ)⁻¹

The covariances are those of the noise-free rows y. K·noise has the covariance K·Kᵀ/λ, so it is made from one
standard normal draw for each parameter, by the symmetric root, which does not depend on the signs of the axes.

A planner's matrices are so small that calling LAPACK costs several times the arithmetic, so they get loops.
"""

import math

import numpy as np

from ...protocols import Array
from ..support.compiling import compiler, kernel, leaf

_SMALL_ROWS, _SMALL_PARAMETERS = 128, 16
_summing = compiler(fastmath={"reassoc", "contract"}, _nrt=False, forceinline=True)


def kalman_update(thetas: Array, rows: Array, step: float, draws: Array) -> Array:
    """The ensemble after a step of λ. `draws` are standard normal, and shaped like `thetas`."""
    small = rows.shape[1] <= _SMALL_ROWS and thetas.shape[1] <= _SMALL_PARAMETERS
    return (update_in_loops if small else update_with_lapack)(thetas, rows, step, draws)


def update_with_lapack(thetas: Array, rows: Array, step: float, draws: Array) -> Array:
    rows = rows[:, (rows != rows[0]).any(axis=0)]
    y, x, noise = rows - rows.mean(axis=0), thetas - thetas.mean(axis=0), (len(thetas) - 1) / step
    if y.shape[1] <= len(y):
        gain = np.linalg.solve(y.T @ y + noise * np.eye(y.shape[1]), y.T @ x)
    else:  # the same gain, from the smaller system
        gain = y.T @ np.linalg.solve(y @ y.T + noise * np.eye(len(y)), x)
    variances, axes = np.linalg.eigh(gain.T @ gain)
    return thetas - rows @ gain - draws @ (axes * np.sqrt(np.abs(variances) / step)) @ axes.T


@_summing
def dot(left: Array, i: int, right: Array, j: int, length: int) -> float:
    """Of the beginnings of row i of one matrix and row j of another."""
    total = 0.0
    for k in range(np.uint64(length)):  # a signed index is checked for being negative, which stops vectorising
        total += left[i, k] * right[j, k]
    return total


@leaf
def centre(samples: Array, column: int, into: Array, row: int) -> float:
    """Write one column of the samples, less its mean, as a row. Returns that mean."""
    mean = 0.0
    for i in range(len(samples)):
        mean += samples[i, column]
    mean /= len(samples)
    for i in range(len(samples)):
        into[row, i] = samples[i, column] - mean
    return mean


@leaf
def _orthogonalise(vectors: Array, axes: Array) -> None:
    """Rotate pairs of vectors until all are at right angles (Hestenes's method), and `axes` along with them."""
    count, length = vectors.shape
    for _ in range(30):
        settled = True
        for i in range(count):
            for j in range(i):
                own, other = dot(vectors, i, vectors, i, length), dot(vectors, j, vectors, j, length)
                shared = dot(vectors, i, vectors, j, length)
                if shared * shared > 1e-24 * own * other:
                    settled, lean = False, (other - own) / (2 * shared)
                    tangent = math.copysign(1, lean) / (abs(lean) + math.sqrt(1 + lean * lean))
                    cosine = 1 / math.sqrt(1 + tangent * tangent)
                    for matrix in (vectors, axes):
                        for k in range(matrix.shape[1]):
                            a, b = matrix[i, k], matrix[j, k]
                            matrix[i, k], matrix[j, k] = cosine * (a - tangent * b), cosine * (b + tangent * a)
        if settled:
            return


@kernel
def update_in_loops(thetas: Array, rows: Array, step: float, draws: Array) -> Array:
    (particles, parameters), noise = thetas.shape, (len(thetas) - 1) / step
    # Rows that are alike for all particles, as those of a distant limit are, carry no news.
    spreads, kept, count = np.empty((rows.shape[1] + parameters, particles)), np.empty(rows.shape[1], np.int64), 0
    for row in range(rows.shape[1]):
        for particle in range(1, particles):
            if rows[particle, row] != rows[0, row]:
                centre(rows, row, spreads, count)
                kept[count], count = row, count + 1
                break
    for part in range(parameters):
        centre(thetas, part, spreads, count + part)

    # Cholesky's factor L of yᵀy + noise. The lines below it come out as θᵀy·L⁻ᵀ, and one more solve gives K.
    factor = np.empty((count + parameters, count))
    for j in range(count):
        square = dot(spreads, j, spreads, j, particles) - dot(factor, j, factor, j, j)
        factor[j, j] = math.sqrt(noise + max(square, 0.0))
        per_pivot = 1 / factor[j, j]
        for i in range(j + 1, count + parameters):
            factor[i, j] = (dot(spreads, i, spreads, j, particles) - dot(factor, i, factor, j, j)) * per_pivot
    gain = factor[count:]
    for j in range(count - 1, -1, -1):
        for part in range(parameters):
            gain[part, j] = solved = gain[part, j] / factor[j, j]
            for k in range(j):
                gain[part, k] -= solved * factor[j, k]

    moved, taken, axes = np.empty((particles, parameters)), np.empty((1, count)), np.zeros((parameters, parameters))
    for particle in range(particles):
        for j in range(count):
            taken[0, j] = rows[particle, kept[j]]
        for part in range(parameters):
            moved[particle, part] = thetas[particle, part] - dot(gain, part, taken, 0, count)
    for part in range(parameters):
        axes[part, part] = 1
    _orthogonalise(gain, axes)
    for axis in range(parameters):
        std = math.sqrt(dot(gain, axis, gain, axis, count) / step)
        for particle in range(particles):
            along = std * dot(draws, particle, axes, axis, parameters)
            for part in range(parameters):
                moved[particle, part] -= along * axes[axis, part]
    return moved
