"""Every rule against nested autograd, on ordinary and on awkward numbers."""

import zlib

import pytest
import torch
from torch.overrides import TorchFunctionMode

import psqp_dist as psqp
from psqp_dist.calculus.rules import NAMES
from tests.calculus.samples import SAMPLES
from tests.reference import nested_derivative
from tests.support import obstacles, with_sizes

RULES = sorted({rule.name for rule in NAMES.values()})
RUNNERS = {"kernel": 2**16, "torch": 0}
F32, F64 = torch.float32, torch.float64
TOLERANCES = {F32: 1e-4, F64: 1e-10}
TIES = [[1, 1, 1], [0, 0, 0], [-1, 1, -1], [1, 0, 0], [0.5, -0.5, -3], [3, 6, 0.75]]


def cases(generator):
    """Each kind of input, with its points."""

    def drawn(count, scale=1.0, dtype=F64):
        sizes = 0.3 + 2 * torch.rand(count, 3, generator=generator, dtype=F64)
        signs = torch.randn(count, 3, generator=generator, dtype=F64).sign()
        return (signs * sizes * torch.tensor(scale, dtype=F64)).to(dtype)

    yield "ordinary", drawn(5)
    yield "one point", drawn(1)
    yield "no points", drawn(0)
    # One awkward point sends a whole call to autograd, so each of these has a call to itself.
    for row in TIES:
        yield f"tied at {row}", torch.tensor([row, row], dtype=F64)
    for scale in (1e20, 1e-20, 1e200, 1e-200):
        yield f"float64 at {scale}", drawn(2, scale)
    for scale in (1e20, 1e-20):
        yield f"float32 at {scale}", drawn(2, scale, F32)


class Calls(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.rules = set()

    def __torch_function__(self, func, types, args=(), kwargs=None):
        if func in NAMES:
            self.rules.add(NAMES[func].name)
        return func(*args, **(kwargs or {}))


def model_of(sample, dtype):
    """The sample between two trained layers that keep its ties, and the weights."""
    gain = torch.ones(3, dtype=dtype, requires_grad=True)
    row = torch.tensor([1.0, -0.5, 0.75], dtype=dtype, requires_grad=True)
    mixture = torch.linspace(0.6, 1.7, 12, dtype=dtype).sqrt().requires_grad_()

    def model(x):
        torch.default_generator.manual_seed(0)  # for dropout
        y = sample(x * gain, row)
        y = y.reshape(len(x), y.shape[1:].numel())
        return (y * mixture[: y.shape[1]]).sum(1, keepdim=True)

    return model, [gain, row, mixture]


def gradients(result, leaves):
    if not result.requires_grad:
        return [torch.zeros_like(leaf) for leaf in leaves]
    seed = torch.linspace(1, 2, len(result), dtype=result.dtype)[:, None]
    return torch.autograd.grad(result, leaves, seed, retain_graph=True, materialize_grads=True)


def cancelled(u, x, order):
    """The rounding that is left of a derivative whose terms cancel, as those of u = x/|x| do."""
    if not len(x):
        return 0.0
    size = u.nan_to_num(0, 0, 0).abs().max().item() or x.abs().max().item()
    for _ in range(order):
        size /= max(x.abs().min().item(), 1)
    return 1000 * torch.finfo(x.dtype).eps * size


def assert_agrees(found, expected, rounding, label):
    """Relative to the largest entry, wherever autograd finds a number."""
    assert found.shape == expected.shape, label
    is_finite = expected.isfinite()
    found, expected = found[is_finite], expected[is_finite]
    if len(expected):
        allowed = TOLERANCES[expected.dtype] * expected.abs().max().item()
        allowed += rounding + torch.finfo(expected.dtype).tiny
        error = (found - expected).abs().max().item()
        assert error <= allowed, f"{label}: {found.tolist()} for {expected.tolist()}"


def check(sample, x, orders, differentiated, label):
    """Compare by both runners, and return what sent `derivatives` to autograd.

    The gradients are those of the sum of the results in the slice `differentiated`.
    """
    model, weights = model_of(sample, x.dtype)
    leaves = [x.requires_grad_(), *weights]
    u = model(x)
    expected = [nested_derivative(model, x, order) for order in [(), *orders]]
    total = sum(expected[differentiated])
    expected_gradients = gradients(total, leaves)
    for runner, size in RUNNERS.items():
        with with_sizes(KERNEL_WEIGHT=size), obstacles() as met:
            found = psqp.derivatives(model, x, orders)
            found_gradients = gradients(sum(found[differentiated]), leaves)
        torch.testing.assert_close(found[0], u, rtol=0, atol=0, equal_nan=True)
        if not torch.equal(u.isnan(), expected[0].isnan()):  # torch's own norm has overflowed
            break
        for order, ours, theirs in zip(orders, found[1:], expected[1:], strict=True):
            rounding = cancelled(u, x, len(order))
            assert_agrees(ours, theirs, rounding, f"{label}, {runner}, order {order}")
        for leaf, ours, theirs in zip(leaves, found_gradients, expected_gradients, strict=True):
            further = 1 if leaf is x else 0
            rounding = cancelled(total, x, further) + cancelled(u, x, 1 + further)
            assert_agrees(ours, theirs, rounding, f"{label}, {runner}, a gradient")
        if met:  # no runner was used
            break
    return met


def test_every_sample_is_of_a_rule():
    assert sorted(SAMPLES) == RULES


@pytest.mark.filterwarnings("ignore:.*degrees of freedom")  # torch's, at no points
@pytest.mark.parametrize("name", RULES)
def test_a_rule_agrees_with_autograd(name):
    generator = torch.Generator().manual_seed(zlib.crc32(name.encode()))
    for number, sample in enumerate(SAMPLES[name]):
        with Calls() as calls:
            model_of(sample, F64)[0](torch.ones(2, 3, dtype=F64))
        assert name in calls.rules
        for kind, x in cases(generator):
            orders, differentiated = [(0,), (1,), (0, 0), (0, 2)], slice(1, None)
            if kind == "ordinary":
                orders, differentiated = [*orders, (0, 0, 0), (0, 1, 1)], slice(None)
            if name == "hardsigmoid":  # torch cannot differentiate its slope
                orders, differentiated = orders[:2], slice(1)
            met = check(sample, x, orders, differentiated, f"sample {number}, {kind}")
            if kind == "ordinary":
                assert not met
