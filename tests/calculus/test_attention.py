"""Derivatives through fused attention, against torch's own plain form."""

import warnings
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from benchmarks.architectures import Net
from psqp_dist.runtime import higher_order
from psqp_dist.runtime.autograd_graph import nodes_behind
from psqp_dist.runtime.higher_order import FusedDropoutError, HigherOrderMode, plain_attention
from psqp_dist.training.learning.terms import Source
from tests.calculus.test_any_model import assert_same_as_autograd
from tests.calculus.test_norms import RESIDUALS, plain
from tests.reference import gradient, linearize, nested_derivative, written_out
from tests.support import obstacles, points, tutorial_residual, value_residual, verified

# The second query may see no key.
SEEN = torch.tensor([[1, 0, 1], [0, 0, 0], [1, 1, 0]]).bool()
CAUSAL = torch.ones(3, 3).triu(1).bool()


def direct(queries=3, key_heads=4, **options):
    def attend(net, tokens):
        heads = tokens.unflatten(2, (4, 2)).transpose(1, 2)
        keys = heads[:, :key_heads]
        result = F.scaled_dot_product_attention(heads[:, :, :queries], keys, keys.sin(), **options)
        return F.pad(result, (0, 0, 0, 3 - queries)).transpose(1, 2).flatten(2)

    return Net(attend)


def multi_head(**options):
    attend = lambda net, t: net.layer(t, t, t, need_weights=False, **options)[0]
    return Net(attend, layer=nn.MultiheadAttention(8, 2, batch_first=True))


def encoder():
    return nn.TransformerEncoderLayer(8, 2, 6, 0.0, activation="gelu", batch_first=True)


def padded(net, tokens):
    mask = torch.tensor([False, False, True]).expand(len(tokens), 3)
    return net.layer(tokens, src_key_padding_mask=mask)


def all_one_tensor(net, tokens):
    heads = tokens[:, None]
    return F.scaled_dot_product_attention(heads, heads, heads)[:, 0]


BLOCKS = {
    "plain": direct,
    "one tensor": lambda: Net(all_one_tensor),
    "causal, with a scale": lambda: direct(queries=2, is_causal=True, scale=0.9),
    "a mask": lambda: direct(attn_mask=SEEN),
    "a bias": lambda: direct(attn_mask=points(3, 3)),
    "grouped": lambda: direct(key_heads=2, enable_gqa=True),
    "multi-head": multi_head,
    "multi-head, causal": lambda: multi_head(attn_mask=CAUSAL, is_causal=True),
    "encoder": encoder,
    "encoder, deployed": lambda: encoder().eval(),
    "encoder, padded": lambda: Net(padded, layer=encoder().eval()),
}


def network(block):
    torch.manual_seed(0)
    tokens = nn.Linear(2, 24), nn.Unflatten(1, (3, 8))
    return nn.Sequential(*tokens, block(), nn.Flatten(), nn.Linear(24, 1)).double()


def is_fused(tensor):
    return any("Attention" in node.name() for node in nodes_behind([tensor]))


@pytest.mark.parametrize("name", BLOCKS)
def test_derivatives(name):
    net = network(BLOCKS[name])
    with obstacles() as met:
        assert_same_as_autograd(net, points(3), [(0,), (0, 1), (0, 0, 1)])
    if name != "grouped":  # which torch 2.7 does not fuse on a CPU
        assert is_fused(net(points(3)))
        assert "Attention" in met[0]


def assert_right_jacobian(net, residual, wrap):
    params = list(net.parameters())
    x = points(3)
    found = verified(wrap(net, residual, x), params)
    c, expected = linearize(lambda: residual(net, x.clone()), params)
    torch.testing.assert_close(found.tally.c, c, rtol=1e-10, atol=1e-12)
    torch.testing.assert_close(found.jacobian.dense(), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("wrap", [psqp.PointConstraints, plain])
@pytest.mark.parametrize("residual", RESIDUALS)
@pytest.mark.parametrize("name", ["a bias", "grouped", "multi-head, causal", "encoder"])
def test_the_jacobian_of_a_constraint(name, residual, wrap):
    assert_right_jacobian(network(BLOCKS[name]), RESIDUALS[residual], wrap)


@pytest.mark.parametrize("name", BLOCKS)
def test_forward_mode(name):
    net, x = network(BLOCKS[name]), points(3)
    with HigherOrderMode():
        found = RESIDUALS["hessian"](net, x)
    with written_out():
        torch.testing.assert_close(found, RESIDUALS["hessian"](net, x))


def test_forward_mode_with_a_query_that_sees_nothing():
    """There the gradient of torch's own plain form is NaN, so the reference goes backward."""
    net, x = network(BLOCKS["a mask"]), points(3).requires_grad_()
    with HigherOrderMode():
        found = RESIDUALS["jvp"](net, x)
    expected = nested_derivative(net, x, [0]) + nested_derivative(net, x, [1])
    torch.testing.assert_close(*(gradient(r.sum(), [*net.parameters()]) for r in (found, expected)))


@pytest.mark.parametrize("residual", [tutorial_residual, RESIDUALS["derivatives"]])
def test_inside_a_checkpoint(residual):
    net, twin = network(encoder), network(encoder)
    net[2] = Net(lambda net, t: checkpoint(net.layer, t, use_reentrant=False), layer=net[2])
    with HigherOrderMode():
        found = residual(net, points(3))
    with written_out():
        expected = residual(twin, points(3))
    grads = [gradient(r.sum(), [*m.parameters()]) for r, m in [(found, net), (expected, twin)]]
    torch.testing.assert_close(*grads)


def test_inside_torchscript():
    net, x = network(direct), points(3)
    with warnings.catch_warnings(action="ignore"):  # of its deprecation
        traced = torch.jit.trace(net, x)
    torch.testing.assert_close(*(psqp.derivatives(m, x, [(0, 0, 1)]) for m in (traced, net)))


def test_dropout_keeps_its_mask():
    net = network(lambda: nn.TransformerEncoderLayer(8, 2, 6, 0.3, batch_first=True))

    def seeded(x):
        torch.manual_seed(0)
        return net(x)

    seeded.parameters = net.parameters
    assert_same_as_autograd(seeded, points(3), [(0,), (0, 1)])


def test_the_plain_form_drops_what_torchs_drops():
    query, results = points(6, 4).view(1, 2, 3, 4), []
    for attention in (plain_attention, F.scaled_dot_product_attention):
        torch.manual_seed(0)
        results.append(attention(query, query.sin(), query.cos(), dropout_p=0.4))
    torch.testing.assert_close(*results)


def values_of(source, net):
    return source.values(net, source.points(None, 0))


def test_a_term_keeps_the_kernel_and_may_take_derivatives_later():
    net, residuals = network(encoder), [tutorial_residual, value_residual, value_residual]
    term = psqp.Term(lambda net, x: residuals.pop()(net, x.clone()), points(3))
    source = Source(term, "late", net)
    assert is_fused(values_of(source, net))
    assert is_fused(values_of(source, net))
    found = values_of(source, net)
    with written_out():
        expected = tutorial_residual(net, points(3))
    torch.testing.assert_close(*(gradient(r.sum(), [*net.parameters()]) for r in (found, expected)))


GPU_KERNELS = {
    "flash": lambda q, p: torch.ops.aten._scaled_dot_product_flash_attention(q, q, q, p),
    "efficient": lambda q, p: torch.ops.aten._scaled_dot_product_efficient_attention(
        q, q, q, None, True, p
    ),
    "cudnn": lambda q, p: torch.ops.aten._scaled_dot_product_cudnn_attention(
        q, q, q, None, True, p
    ),
}


@pytest.mark.parametrize("name", GPU_KERNELS)
def test_the_nodes_of_a_gpus_kernels_are_mended(name):
    """On tensors that have only shapes. Unmended, the second backward pass would raise."""

    def slope(dropout):
        with HigherOrderMode():
            result = GPU_KERNELS[name](query, dropout)[0]
            return torch.autograd.grad(result.sum(), query, create_graph=True)[0]

    query = torch.empty(2, 2, 8, 8, dtype=torch.float16, device="meta", requires_grad=True)
    assert torch.autograd.grad(slope(0.0).sum(), query)[0].shape == query.shape
    with pytest.raises(FusedDropoutError, match="dropout"):
        slope(0.1)


def test_a_term_gets_plain_attention_once_a_gpus_dropout_is_in_its_way():
    layer = nn.MultiheadAttention(8, 2, dropout=0.1, device="meta")
    tokens, faults = torch.empty(3, 2, 8, device="meta"), []

    def loss(net, x):
        layer(tokens, tokens, tokens, need_weights=False)
        if faults:  # as the kernel's node would
            raise faults.pop()
        return net(x)

    net = nn.Linear(2, 1)
    source = Source(psqp.Term(loss, points(3)), "dropout", net)
    with mock.patch.object(higher_order, "plain_attention", wraps=plain_attention) as plain_form:
        values_of(source, net)
        assert plain_form.call_count == 0
        faults.append(FusedDropoutError())
        assert values_of(source, net).shape == (3, 1)
        values_of(source, net)
        assert plain_form.call_count == 2
