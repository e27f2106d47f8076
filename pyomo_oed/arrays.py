"""Array types and small numerical helpers that every layer shares."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .errors import InputError

#: A NumPy array of any shape and type.
Array: TypeAlias = NDArray[Any]
#: Noise-weighted Jacobians (points, scenarios, outputs, parameters). Of one point's F, FᵀF is its information.
Rows: TypeAlias = Array
#: Integer positions, such as those of some candidates in their table.
Ids: TypeAlias = Array
#: True or False for each item.
Mask: TypeAlias = Array

#: The machine epsilon of a double.
EPSILON = float(np.finfo(float).eps)
#: A user's matrix, scaled to a unit diagonal, may be this far from symmetric, since it was perhaps typed or inverted.
_ASYMMETRY = 1e-6
#: For the same reason, that scaled matrix may have a negative eigenvalue of this size.
_INDEFINITE = 1e-9
#: An eigenvalue of that scaled matrix is rounding error if it is below this, times the matrix's order.
_ZERO_EIGENVALUE = 8 * EPSILON
#: A Gram matrix whose eigenvalues are within this ratio keeps ten digits of the least, and needs no further pass.
_WELL_CONDITIONED = 1e-6
#: Eigenvalues below this share of the largest are too inexact to scale the next basis by, and are raised to it.
_LEAST_EIGENVALUE = 1e-12
#: Two further passes resolve twelve more orders of magnitude, which is beyond the precision of the rows themselves.
_MOST_FURTHER_PASSES = 2


def finite_array(values: object, name: str) -> Array:
    """Return `values` as an array of finite floats, or raise an InputError that calls them `name`."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if not np.isfinite(array).all():
        where = tuple(int(i) for i in np.argwhere(~np.isfinite(np.atleast_1d(array)))[0])
        raise InputError(f"{name} holds NaN or infinity at position {where}. Remove or replace it.")
    return array


def matrix_root(matrix: Array, name: str) -> Array:
    """Return rows R with RᵀR = `matrix`, one for each positive eigenvalue.

    An InputError that calls the matrix `name` is raised unless it is symmetric and positive semidefinite.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    # With a unit diagonal, the tests below do not depend on the parameters' units.
    scaled = matrix / scale / scale[:, None]
    if np.abs(scaled - scaled.T).max() > _ASYMMETRY:
        raise InputError(f"{name} must be symmetric.")
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if values[0] < -_INDEFINITE:
        raise InputError(f"{name} must be positive semidefinite, but it has a negative eigenvalue.")
    is_positive = values > len(values) * _ZERO_EIGENVALUE
    scaled_root = (vectors[:, is_positive] * np.sqrt(values[is_positive])).T
    # A column whose diagonal entry is zero must be exactly zero, and not rounding error.
    return scaled_root * np.where(np.diag(matrix) != 0, scale, 0.0)


def squared_norms(rows: Array, root: Array) -> Array:
    """Return the squared Frobenius norm ‖F L‖² for each F in `rows` (n, outputs, d), where L is `root`."""
    count, outputs, width = rows.shape
    product = (rows.reshape(count * outputs, width) @ root).reshape(count, outputs * root.shape[1])
    return np.einsum("ij,ij->i", product, product)


def transform_rows(rows: Array, matrix: Array) -> Array:
    """Return `rows @ matrix`, computed as one matrix product. NumPy would loop over the first axis."""
    count, outputs, width = rows.shape
    return (rows.reshape(count * outputs, width) @ matrix).reshape(count, outputs, matrix.shape[1])


def stack_weighted(rows: Array, weights: Array) -> Array:
    """Return one matrix X with XᵀX = Σ w FᵀF, for the F in `rows` (n, outputs, d) and their weights w."""
    return (rows * np.sqrt(weights)[:, None, None]).reshape(len(rows) * rows.shape[1], rows.shape[2])


def moments(left: Array, right: Array | None = None) -> Array:
    """Return XᵀY for each pair of X in `left` and Y in `right`, both (n, outputs, ·). Without `right`, Y is X."""
    return left.transpose(0, 2, 1) @ (left if right is None else right)


def moment_products(left: Array, right: Array) -> Array:
    """Return the matrix of the Frobenius inner products ⟨XᵢᵀYᵢ, XⱼᵀYⱼ⟩, with X and Y as in `moments`."""
    if left.shape[1] == 1:  # With one output, the product is ⟨Xᵢ, Xⱼ⟩ ⟨Yᵢ, Yⱼ⟩.
        products = left[:, 0] @ left[:, 0].T
        products *= products if right is left else right[:, 0] @ right[:, 0].T
        return products
    flat = moments(left, right).reshape(len(left), -1)
    return flat @ flat.T


def largest(values: Array, count: int) -> Array:
    """Return the positions of the `count` largest values, largest first. Equal values are ordered by position."""
    positions = np.argpartition(-values, count)[:count] if count < len(values) else np.arange(len(values))
    return positions[np.lexsort((positions, -values[positions]))]


def distinct_rows(points: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and the position of each row among them.

    This is `np.unique(points, axis=0, return_inverse=True)`, but several times as quick, and more so where equal rows
    are adjacent.
    """
    if not points.shape[1]:
        return points[:1], np.zeros(len(points), int)
    starts_group = np.append(True, (points[1:] != points[:-1]).any(axis=1))
    groups = points[starts_group]
    order = np.lexsort(groups.T[::-1])
    ordered = groups[order]
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    position_of_group = np.empty(len(groups), int)
    position_of_group[order] = np.cumsum(is_new) - 1
    group_of_row = np.cumsum(starts_group) - 1
    return ordered[is_new], position_of_group[group_of_row]


def rows_of(values: Array, rows: Ids | Mask) -> Array:
    """Return these rows of an array. A vector stands for every row, and is returned as it is."""
    return values if values.ndim == 1 else np.asarray(values[rows])


def compress_rows(rows: Array) -> Array:
    """Return the triangular factor R of X = QR, for a matrix X or a stack of them.

    It has RᵀR = XᵀX, and no more rows than columns.
    """
    return np.asarray(np.linalg.qr(rows, mode="r"))


def well_conditioned_roots(grams: Array) -> dict[int, Array]:
    """Return what `root_from_grams` does, by position, for those of a stack of matrices that need no further pass."""
    scales = np.sqrt(np.einsum("nii->ni", grams))
    positions = np.flatnonzero(((scales > 0) & np.isfinite(scales)).all(axis=1))
    scales = scales[positions]
    inverse_scales = 1 / scales
    values, vectors = np.linalg.eigh(inverse_scales[:, :, None] * grams[positions] * inverse_scales[:, None])
    roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]).swapaxes(1, 2) * scales[:, None]
    is_resolved = values[:, 0] > _WELL_CONDITIONED * values[:, -1]
    return dict(zip(positions[is_resolved].tolist(), roots[is_resolved]))


def root_from_grams(gram: Callable[[Array], Array], size: int) -> Array:
    """Return rows R with RᵀR = M, where `gram(T)` returns TᵀMT from one pass over the data, and M has this `size`.

    One Gram matrix resolves singular values only down to 1e-8 of the largest. Each further pass, in a basis that
    makes the last one's matrix nearly the identity, resolves six more orders. This is the repeated SVQB of
    Stathopoulos and Wu (2002).
    """
    matrix = gram(np.eye(size))
    scale = np.sqrt(np.diag(matrix))
    is_nonzero = scale > 0
    if not is_nonzero.any():
        return np.zeros((1, size))

    basis = np.eye(size)[:, is_nonzero] / scale[is_nonzero]
    inverse_basis = np.eye(size)[is_nonzero] * scale
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    for _ in range(_MOST_FURTHER_PASSES):
        if values[0] > _WELL_CONDITIONED * values[-1]:
            break
        singular_values = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE * values[-1]))
        basis = basis @ (vectors / singular_values)
        inverse_basis = (vectors * singular_values).T @ inverse_basis
        values, vectors = np.linalg.eigh(gram(basis))
    return (vectors * np.sqrt(np.maximum(values, 0))).T @ inverse_basis


def selected(array: Array, mask: Mask) -> Array:
    """Return the rows in the mask. If that is all of them, it is the array itself, which spares a copy."""
    return array if mask.all() else array[mask]
