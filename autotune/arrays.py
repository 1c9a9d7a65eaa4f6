"""Array types, and linear algebra on stacks of small matrices.

LAPACK's call overhead dominates at sizes 1 and 2, so those have closed forms.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]


def frozen(array: Array) -> Array:
    """Mark `array` read-only, which lets a transfer matrix remember its values on it."""
    array.flags.writeable = False
    return array


def hermitian(A: Array) -> Array:
    """The conjugate transpose of each matrix."""
    return np.conj(A.swapaxes(-1, -2))


def product(A: Array, *others: Array) -> Array:
    """The matrix product, left to right."""
    for B in others:
        A = A * B if A.shape[-1] == 1 else A @ B
    return A


def determinant(A: Array) -> Array:
    """The determinant of each matrix."""
    if A.shape[-1] == 1:
        return A[..., 0, 0]
    if A.shape[-1] == 2:
        return np.asarray(A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0])
    return np.asarray(np.linalg.det(A))


def inverse(A: Array) -> Array:
    """The inverse of each matrix."""
    if A.shape[-1] == 1:
        return 1 / A
    if A.shape[-1] == 2:
        adjugate = A[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
        return np.asarray(adjugate / determinant(A)[..., None, None])
    return np.linalg.inv(A)


def norm(A: Array) -> Array:
    """The largest singular value of each matrix."""
    if min(A.shape[-2:]) == 1:
        return np.asarray(np.sqrt((A.real**2 + A.imag**2).sum(axis=(-1, -2))))
    H = hermitian(A) @ A if A.shape[-1] <= A.shape[-2] else A @ hermitian(A)
    if H.shape[-1] == 2:
        a, d = H[..., 0, 0].real, H[..., 1, 1].real
        return np.asarray(np.sqrt((a + d) / 2 + np.hypot((a - d) / 2, np.abs(H[..., 0, 1]))))
    return np.sqrt(np.linalg.eigvalsh(H)[..., -1])


def rank(A: Array, tolerance: float = 1e-10) -> int:
    """The rank of one matrix, whatever the units of its rows and columns."""
    if min(A.shape) == 1:
        return int(A.any())
    for axis in (1, 0):
        size = np.abs(A).max(axis=axis, keepdims=True)
        A = A / np.where(size > 0, size, 1)
    return int((np.linalg.svd(A, compute_uv=False) > tolerance).sum())


def log_grid(low: float, high: float, per_decade: float) -> Array:
    """Logarithmically spaced points, both ends included."""
    decades = np.log10(high / low)
    count = max(1, int(np.ceil(per_decade * decades - 1e-9)))
    return np.asarray(low * 10 ** (np.arange(count + 1) * (decades / count)))
