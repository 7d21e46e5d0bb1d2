"""Every operator against its own dense matrix, which is built here term by term."""

import pytest
import torch

from psqp_dist.jacobian.blocks import Dense, Embedded, Factored, Modewise, zero
from psqp_dist.jacobian.operators import BlockOperator, stacked
from psqp_dist.linalg.operator import MatrixOperator, Metric
from psqp_dist.parallel.layout import as_real
from tests.support import with_sizes


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def blocks(m, k):
    """An operator with a block of each kind, and its matrix."""
    left, right, tied, rows = normal(m, k, 9), normal(m, k, 8), normal(m, 1, 30), normal(m, 3, 7)
    indices, dense = torch.randint(30, (m, 2)), normal(m, 5)
    units = torch.cat([tied, torch.eye(30).double()[indices]], 1)
    parts = [Factored(left, right), Dense(dense), Embedded(rows, tied, indices.double())]
    outer = lambda a, b: torch.einsum("mki,mkj->mij", a, b).flatten(1)
    matrix = torch.cat([outer(left, right), dense, outer(units, rows), 0 * dense], 1)
    parts.append(zero(dense, m, 5))
    for count in (2, 1):  # complex and real
        sides = normal(m, k, 14, 3, count), normal(m, k, 11, 3, count)
        a, b = (torch.view_as_complex(side) if count == 2 else side[..., 0] for side in sides)
        rows = (a[:, :, :, None] * b[:, :, None]).sum(1)
        parts.append(Modewise(*sides))
        matrix = torch.cat([matrix, as_real(rows).flatten(1)], 1)
    return BlockOperator(parts), matrix


def operator(kind):
    torch.manual_seed(0)
    (first, top), (second, bottom) = blocks(40, 2), blocks(70, 1)
    dense = normal(3, first.n)
    return {
        "blocks": lambda: (first, top),
        "matrix": lambda: (MatrixOperator(top), top),
        "scaled": lambda: (first.scaled(-3.0), -3 * top),
        "stack": lambda: (stacked([first, second]), torch.cat([top, bottom])),
        "stack with dense rows": lambda: (
            stacked([first, BlockOperator([Dense(dense)]), second]),
            torch.cat([top, dense, bottom]),
        ),
    }[kind]()


@pytest.mark.parametrize("blas", [0, 2**40])
@pytest.mark.parametrize("rows", [None, slice(5, 30), torch.tensor([39, 2, 2, -71, 7])])
@pytest.mark.parametrize("kind", ["blocks", "matrix", "scaled", "stack", "stack with dense rows"])
def test_products_norms_and_gram_matrices(kind, rows, blas):
    with with_sizes(DENSE_JACOBIAN=0, TEMPORARY=64, BLAS_MULTIPLICATIONS=blas):
        found, matrix = operator(kind)
        if rows is not None:
            rows = rows % len(matrix) if torch.is_tensor(rows) else rows
            found, matrix = found.subset(rows), matrix[rows]
        q, y, columns = normal(found.n), normal(found.m), normal(found.n, 6)
        diagonal = q.square()
        pairs = [
            (found.dense(), matrix),
            (found.times(q), matrix @ q),
            (found.times_matrix(columns), matrix @ columns),
            (found.times_matrix(columns[:, :2]), matrix @ columns[:, :2]),
            (found.transposed_times(y), y @ matrix),
            (found.transposed_times(y, q.clone()), q + y @ matrix),
            (found.squared_row_norms(), matrix.square().sum(1)),
            (found.gram(), matrix @ matrix.T),
            (found.gram(Metric(diagonal)), matrix * q.square() @ matrix.T),
        ]
    for ours, expected in pairs:
        torch.testing.assert_close(ours, expected, rtol=1e-12, atol=1e-11)
