"""Shows from autograd's graph alone that no point's gradient can reach another point's rows.

That holds if every tensor has the points on its first axis, and no operation acts along that axis.
A graph with any operation that is not listed here is tested by further backward passes.
"""

from collections.abc import Sequence

from psqp_dist.jacobian.capture.collector import Collector
from psqp_dist.runtime import internals
from psqp_dist.runtime.autograd_graph import is_leaf
from psqp_dist.runtime.internals import AutogradNode


def _nodes_of(operations: str) -> set[str]:
    return {f"{name}Backward{variant}" for name in operations.split() for variant in "012"}


# These keep each row in its place whenever the first axis keeps its length.
_UNARY = _nodes_of(
    "Neg Abs Sqrt Exp Log Sin Cos Tanh Sigmoid Relu LeakyRelu Elu Gelu Silu Softplus Clone "
    "ToCopy Alias View UnsafeView Squeeze Unsqueeze Slice Split SplitWithSizes Cat"
)
# These do unless they broadcast an operand with fewer axes.
_BROADCASTING = _nodes_of("Add Sub Rsub Mul Div Pow")
# These do if they act along other axes.
_ALONG_AXES = _nodes_of("Select Unbind Stack Sum Mean Transpose Permute Roll FftR2C FftC2R FftC2C")


def keeps_rows_apart(nodes: Sequence[AutogradNode], collector: Collector) -> bool:
    """Whether those of the nodes that depend on the points all act row by row."""
    if collector.is_hooked or collector.sequence_first:
        return False
    return all(_is_rowwise(node, collector) or not collector.follows_points(node) for node in nodes)


def _is_rowwise(node: AutogradNode, collector: Collector) -> bool:
    if is_leaf(node):  # whose gradient goes no further
        return True
    name = node.name()
    shapes = internals.node_shapes(node)
    if any(not shape or shape[0] != collector.points for shape in shapes):
        return False
    ndim = len(shapes[0])
    if name in _BROADCASTING:
        operands = [edge for edge in node.next_functions if edge[0] is not None]
        return all(len(internals.node_shapes(source)[i]) == ndim for source, i in operands)
    if name in _ALONG_AXES:
        axes = internals.node_axes(node)
        others = axes[1:] if name.startswith("Permute") else axes
        # No input has fewer axes than the output, but for that of a stack, which counts by this.
        return bool(others) and all(axis > -ndim and axis != 0 for axis in others)
    return name in _UNARY or node in collector.rowwise
