"""`derivatives` against nested autograd, on whatever a user may write."""

import random
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

import psqp_dist as psqp
from benchmarks import architectures
from benchmarks.architectures import Net
from psqp_dist.runtime import sizes
from tests.reference import gradient, linearize, nested_derivative
from tests.support import linearized, mlp, obstacles, points, verified

WIDTH = 6


def written(net, h):
    out = torch.zeros(len(h), WIDTH, dtype=h.dtype)
    out[:, :4] = h[:, 2:].sin()
    out[:, 5] = h[:, 0] * net.gain
    return out


def added_in_place(net, h):
    out = net.layer(h)
    out += h
    return out.mul_(net.row).tanh_()


def partly_constant(net, h):
    with torch.no_grad():
        constant = net.layer(h).tanh()
    return constant * h + h.detach() * h


def attention(net, h):
    tokens = h.view(-1, 3, 2)
    scores = (tokens @ net.cube[0, :2, :2] @ tokens.transpose(1, 2)).softmax(-1)
    return (scores @ tokens).flatten(1)


def clamped_unseen(net, h):
    out = 2 * h
    with torch.no_grad():
        out.clamp_(-0.5, 0.5)
    return out * out


def rounded_data(net, h):
    out = 3 * h
    out.data.round_()
    return out * h


def gradient_hook(net, h):
    out = h.sin()
    out.register_hook(lambda grad: None if grad is None else -grad)
    return out


def view_overwritten(net, h):
    out = net.layer(h)
    out[:, :2].mul_(h[:, 2:4])
    return out


def constant_overwritten(net, h):
    scale = torch.full((WIDTH,), 2.0, dtype=h.dtype)
    out = h + scale
    scale += 1
    return out * h * scale


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return 3 * ctx.saved_tensors[0] * grad  # not the true slope, and autograd believes it


UNARY = [
    *(torch.tanh, torch.sigmoid, torch.sin, torch.cos, torch.sinh, torch.cosh, torch.exp),
    *(torch.abs, torch.erf, torch.atan, torch.expm1, torch.square, torch.neg, torch.asinh),
    *(F.relu, F.silu, F.gelu, F.mish, F.elu, F.selu, F.softplus, F.softsign, F.tanhshrink),
    *(F.leaky_relu, F.hardtanh, F.logsigmoid, F.hardswish),
]
# Each maps (N, WIDTH) to the same, and has rules for all that it does.
RULED = {
    **{function.__name__: lambda net, h, f=function: f(h) for function in UNARY},
    "linear": lambda net, h: net.layer(h),
    "keywords": lambda net, h: F.linear(input=h, weight=net.layer.weight).sum(axis=1)[:, None] * h,
    "products": lambda net, h: h @ net.layer.weight.T + torch.addmm(net.row, h, net.layer.weight),
    "a vector": lambda net, h: h * (h @ net.row)[:, None],
    "a computed weight": lambda net, h: F.linear(h, net.row[:, None].exp() * net.layer.weight),
    "gates": lambda net, h: (1 - net.gain) * h + net.gain * net.layer(h).tanh() * h,
    "quotients": lambda net, h: h / (2 + h.sin()) + 1 / (1 + h**2) - h / 3 + h / (3 + net.row),
    "powers": lambda net, h: h**3 + h**6 / 9 + (1 + h * h) ** 0.7 + (2 + h.cos()) ** -2 + 2**h,
    "roots": lambda net, h: (1 + h * h).sqrt() + (2 + h.sin()).rsqrt() + (3 + h.cos()).log(),
    "alpha": lambda net, h: torch.sub(h, h.cos(), alpha=2).addcmul(h, net.row, value=-0.5),
    "lerp": lambda net, h: torch.lerp(h, h.sin(), h.sigmoid()),
    "where": lambda net, h: torch.where(h > 0.1, h.sin(), net.gain * h) + h * (h < 0),
    "extremes": lambda net, h: torch.maximum(h, h.cos()) * torch.min(h, net.row) + h.clamp(max=0.2),
    "prelu": lambda net, h: F.prelu(h, net.row),
    "slices": lambda net, h: torch.cat([h[:, 3:].sin(), h[..., :2], h[:, 4, None] * h[:, :1]], 1),
    "columns": lambda net, h: torch.stack([c * h[:, -1] for c in h.unbind(-1)], dim=1),
    "chunks": lambda net, h: torch.hstack(h.chunk(2, 1)[::-1]).flip(1) * h[:, [0, 0, 1, 5, 2, 2]],
    "an index": lambda net, h: h[:, torch.tensor([5, 1, 1, 0, 2, 3])] * h[:, :3].repeat(1, 2),
    "a stack of points": lambda net, h: torch.stack([h, h.sin() * net.row]).mean(0),
    "transposed": lambda net, h: (h.T * h.T[0]).T + h.t()[1:2].expand(WIDTH, -1).permute(1, 0),
    "outer products": lambda net, h: (h[:, :, None] * h[:, None, :] * net.layer.weight).mean(-1),
    "tokens": lambda net, h: net.layer(torch.stack([h, h.cos()], 1)).tanh().sum(1),
    "einsum": lambda net, h: torch.einsum("bik,iok->bo", torch.stack([h, h * h], -1), net.cube),
    "dots": lambda net, h: torch.einsum("...i,...i->...", h, h.sin()).unsqueeze(-1) * h,
    "attention": attention,
    "layer norm": lambda net, h: F.layer_norm(h, (WIDTH,), net.row, net.layer.bias, 0.1),
    "rms norm": lambda net, h: F.rms_norm(h, (WIDTH,), net.row, 0.1),
    "batch norm": lambda net, h: net.norm.eval()(h),
    "distance": lambda net, h: h * torch.linalg.norm(h - net.row, dim=1, keepdim=True),
    "default eps": lambda net, h: F.rms_norm(h, (WIDTH,)),
    "spread": lambda net, h: h / h.std(1, keepdim=True) + h.var(-1, unbiased=False)[:, None],
    "normalized": lambda net, h: F.normalize(h, dim=-1) + torch.hypot(h, net.row),
    "glu": lambda net, h: F.glu(torch.cat([h, h.roll(2, 1)], 1)),
    "prod": lambda net, h: h * h.prod(1, True) + torch.stack([h, h.cos()], -1).prod(-1),
    "weights on the left": lambda net, h: (net.layer.weight @ h.T).T,
    "dots with constants": lambda net, h: (
        h * torch.einsum("bi,bi->b", h, h.detach().cos())[:, None]
    ),
    "zeros and ones": lambda net, h: net.layer(0 * h + h.sin()) * (0 * h[:, :1] + 1) + (h - h),
    "infinite masks": lambda net, h: torch.where(h >= h[:, :1], h, -torch.inf).softmax(1),
    "in place": added_in_place,
    "activations in place": lambda net, h: F.elu(F.silu(net.layer(h), inplace=True) - 0.1, 1, True),
    "written": written,
    "a later write": constant_overwritten,
    "no_grad": partly_constant,
    "a constant overwritten": lambda net, h: torch.ones_like(h).add_(h).mul_(h),
    "branch on values": lambda net, h: h.sin() if h[0, 0] > 0 else h.cos(),
    "branch on types": lambda net, h: h.sin() if type(h) is torch.Tensor and h.dim() == 2 else h,
    "checkpoint": lambda net, h: checkpoint(lambda y: net.layer(y).sin(), h, use_reentrant=False),
}
UNRULED = {
    "a mean over the points": lambda net, h: h * h.mean(0),
    "reversed points": lambda net, h: h.flip(0) * h,
    "rolled points": lambda net, h: h.roll(3, 0) * h,
    "the first point": lambda net, h: h * h[:1],
    "a column against a vector": lambda net, h: h * (h[:, :1] * h[:, 0]).sum(1, keepdim=True),
    "batch statistics": lambda net, h: net.norm.train()(h),
    "a running sum": lambda net, h: h.cumsum(1).sin(),
    "a convolution": lambda net, h: F.conv1d(h[:, None], net.row[:3].view(1, 1, 3), padding=1)[
        :, 0
    ],
    "TorchScript": lambda net, h: net.scripted(h),
    "a custom function": lambda net, h: Square.apply(h),
    "another dtype": lambda net, h: h * (h * 1j).exp().real,
    "clamped unseen": clamped_unseen,
    "rounded data": rounded_data,
    "a gradient hook": gradient_hook,
    "a view overwritten": view_overwritten,
}
BLOCKS = RULED | UNRULED


def composed(names, outputs=1, seed=0):
    torch.manual_seed(seed)
    blocks = []
    for name in names:
        parts = {
            "layer": nn.Linear(WIDTH, WIDTH),
            "gain": nn.Parameter(torch.tensor(0.7)),
            "row": nn.Parameter(0.5 * torch.randn(WIDTH)),
            "cube": nn.Parameter(0.3 * torch.randn(WIDTH, WIDTH, 2)),
            "norm": nn.BatchNorm1d(WIDTH),
        }
        if name == "TorchScript":
            with warnings.catch_warnings(action="ignore"):  # of its deprecation
                parts["scripted"] = torch.jit.script(mlp(WIDTH, 5, WIDTH))
        blocks += Net(BLOCKS[name], **parts), nn.Tanh()
    return nn.Sequential(nn.Linear(3, WIDTH), *blocks, nn.Linear(WIDTH, outputs)).double()


def assert_same_as_autograd(model, x, orders):
    x = x.requires_grad_()
    found = psqp.derivatives(model, x, orders)
    expected = [nested_derivative(model, x, order) for order in [(), *orders]]
    torch.testing.assert_close(list(found), expected, rtol=1e-9, atol=1e-10)
    losses = [sum((i + t).square().mean() for i, t in enumerate(r)) for r in (found, expected)]
    grads = [gradient(loss, [x, *model.parameters()]) for loss in losses]
    torch.testing.assert_close(*grads, rtol=1e-9, atol=1e-9 * grads[1].abs().max().item())


@pytest.fixture(params=["compiled", "eager"])
def runner(request, monkeypatch):
    if request.param == "eager":
        monkeypatch.setattr(sizes, "KERNEL_WEIGHT", 0)


@pytest.mark.parametrize("count", [1, WIDTH])
@pytest.mark.parametrize("name", BLOCKS)
def test_each_block(name, count, runner):
    orders = [(0,), (2,), (0, 0), (0, 1, 2)]
    if name == "batch statistics":
        count += 2  # with fewer, the normalized values hardly depend on the points
    with obstacles() as met:
        assert_same_as_autograd(composed([name]), points(count, 3), orders)
    assert bool(met) == (name in UNRULED) or (count == 1 and name in UNRULED), met


@pytest.mark.parametrize("seed", range(60))
def test_random_models(seed, runner):
    rng = random.Random(seed)
    names = rng.choices([*RULED] if seed % 4 else [*BLOCKS], k=rng.randint(2, 4))
    most = rng.choice([2, 2, 3])
    orders = [tuple(sorted(rng.choices(range(3), k=rng.randint(1, most)))) for _ in range(3)]
    model = composed(names, rng.choice([1, 1, 2]), seed)
    with obstacles() as met:
        assert_same_as_autograd(model, points(rng.choice([2, 3, WIDTH, 19]), 3, seed), orders)
    assert bool(met) == bool(UNRULED.keys() & {*names}), (names, met)


@pytest.mark.parametrize("name", [name for name in RULED if name != "branch on values"])
@pytest.mark.parametrize("orders", [[], [0, 2]])
def test_each_blocks_rows_of_j(name, orders):
    model, x = composed([name]), points(3, 3).requires_grad_()

    def residual(net, x):
        return sum(psqp.derivatives(net, x, orders))

    def nested():
        return sum(nested_derivative(model, x, order) for order in [(), *zip(orders, strict=True)])

    found = verified(psqp.PointConstraints(model, residual, x.detach()), model.parameters())
    _, expected = linearize(nested, list(model.parameters()))
    torch.testing.assert_close(found.jacobian.dense(), expected, rtol=1e-10, atol=1e-12)
    assert "not pointwise" not in found.route()


@pytest.mark.parametrize("name", architectures.COMMON | architectures.OTHERS)
def test_common_architectures_take_the_fast_routes(name):
    model = (architectures.COMMON | architectures.OTHERS)[name]().double()
    x, orders = points(5, architectures.columns(name)), [(0,), (1,), (0, 0)]
    with obstacles() as met:
        assert_same_as_autograd(model, x, orders)
    constraints = psqp.PointConstraints(
        model, lambda net, x: sum(psqp.derivatives(net, x, orders)), x
    )
    found = linearized(constraints, model.parameters())
    assert (met, found.route(), found.tally.doubts.tolist()) == ([], "layer factors", [0])
    _, expected = linearize(constraints, list(model.parameters()))
    torch.testing.assert_close(found.jacobian.dense(), expected, rtol=1e-10, atol=1e-12)


def test_the_model_runs_once_and_hooks_get_real_tensors():
    model, x, seen = mlp(3, 8, 1), points(4, 3), []
    model[1].register_forward_hook(lambda module, args, output: seen.append(output))
    psqp.derivatives(model, x, [(0, 0)])
    (activations,) = seen
    expected = model[0](x).tanh()
    torch.testing.assert_close(activations, expected)
    torch.testing.assert_close(
        *(gradient(h.sum(), [model[0].weight]) for h in (activations, expected))
    )


def test_dropout_keeps_its_mask():
    model, x = nn.Sequential(mlp(3, 9), nn.Dropout(), nn.Tanh(), mlp(9, 1)), points(4, 3)

    def seeded(x):
        torch.manual_seed(0)
        return model(x)

    seeded.parameters = model.parameters
    with obstacles() as met:
        assert_same_as_autograd(seeded, x, [(0,), (1, 1)])
    assert not met


def test_a_model_may_write_to_its_input():
    model, x = mlp(3, 8, 1), points(4, 3)

    def shifting(y):
        y.requires_grad = True
        y[:, 0] = 2 * y[:, 0] + 1
        return model(y)

    _, u_x = psqp.derivatives(shifting, x, [0])
    assert torch.equal(x, points(4, 3))
    expected = nested_derivative(
        lambda y: model(y * y.new([2, 1, 1]) + y.new([1, 0, 0])), x.requires_grad_(), [0]
    )
    torch.testing.assert_close(u_x, expected)


@pytest.mark.parametrize("name", ["linear", "a running sum"])
def test_tuples_and_dicts_of_outputs(name):
    a, b, x = composed([name]), mlp(3, 5, 4), points(4, 3).requires_grad_()
    u, u_xy = psqp.derivatives(lambda y: (a(y)[:, 0], {"b": b(y).view(4, 2, 2)}), x, [(0, 1)])
    torch.testing.assert_close(u[0], a(x)[:, 0])
    expected = [nested_derivative(net, x, (0, 1)) for net in (a, b)]
    torch.testing.assert_close(u_xy, (expected[0][:, 0], {"b": expected[1].view(4, 2, 2)}))


def test_another_networks_rows_get_their_gradient():
    trunk, branch, x, sensors = mlp(3, 5, 4), mlp(2, 5, 4), points(6, 3), points(6)

    def model(y):
        return (trunk(y) * branch(sensors)).sum(1, keepdim=True)

    model.parameters = lambda: [*trunk.parameters(), *branch.parameters()]
    with obstacles() as met:
        assert_same_as_autograd(model, x, [(1,), (0, 0)])
    assert not met


def test_an_infinite_slope_spoils_only_its_own_column():
    model, x = mlp(2, 5, 1), torch.tensor([[0.0, 1.0], [1.0, 2.0]]).double()
    _, u_y = psqp.derivatives(lambda y: model(y.sqrt()), x, [1])
    torch.testing.assert_close(
        u_y, nested_derivative(lambda y: model(y.sqrt()), x.requires_grad_(), [1])
    )


def test_under_vmap_and_grad():
    model, x = mlp(3, 8, 2), points(12, 3)
    found = torch.func.vmap(lambda part: psqp.derivatives(model, part, [1, (0, 2)]))(
        x.view(3, 4, 3)
    )
    expected = psqp.derivatives(model, x.requires_grad_(), [1, (0, 2), (0, 1)])
    torch.testing.assert_close([t.flatten(0, 1) for t in found], list(expected[:3]))
    slopes = torch.func.grad(lambda y: psqp.derivatives(model, y, [1])[1].sum())(x.detach())
    torch.testing.assert_close(slopes[:, 0], expected[3].sum(1))


@pytest.mark.parametrize("name", ["linear", "a running sum"])
def test_in_inference_mode(name):
    model = composed([name])
    expected = psqp.derivatives(lambda y: model(y * 2), points(4, 3), [(0, 1)])
    with torch.inference_mode():
        scale = torch.full((3,), 2.0).double()
        found = psqp.derivatives(lambda y: model(y * scale), points(4, 3), [(0, 1)])
    torch.testing.assert_close(found, expected)


def test_compiled_models_and_compiled_callers():
    model, x = mlp(3, 8, 1), points(4, 3)
    expected = psqp.derivatives(model, x, [(0, 0)])
    inner = torch.compile(model, backend="aot_eager")
    torch.testing.assert_close(psqp.derivatives(lambda y: inner(y), x, [(0, 0)]), expected)
    outer = torch.compile(lambda y: psqp.derivatives(model, y + 0, [(0, 0)]), backend="aot_eager")
    torch.testing.assert_close(outer(x), expected)


def test_autocast_gives_what_it_gives_autograd():
    model, x = mlp(3, 8, 1, dtype=torch.float32), points(4, 3).float().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16), obstacles() as met:
        torch.testing.assert_close(
            psqp.derivatives(model, x, [0])[1], nested_derivative(model, x, [0])
        )
    assert "bfloat16" in met[0]


def test_an_operation_with_no_rule_is_named_once(caplog):
    model = mlp(3, 4)
    for _ in range(2):
        psqp.derivatives(lambda y: model(y).logcumsumexp(1).tanh(), points(4, 3), [0])
    assert caplog.text.count("nested autograd: no rule for Logcumsumexp") == 1


def test_complex_outputs():
    model, x = mlp(3, 5, 2), points(4, 3).requires_grad_()
    _, u_xy = psqp.derivatives(lambda y: torch.view_as_complex(model(y)), x, [(0, 1)])
    torch.testing.assert_close(torch.view_as_real(u_xy), nested_derivative(model, x, (0, 1)))


def test_under_forward_mode_autograd():
    model, x, dual = mlp(3, 5, 1), points(4, 3), torch.autograd.forward_ad
    with dual.dual_level():
        _, u_x = psqp.derivatives(model, dual.make_dual(x, torch.ones_like(x)), [0])
        found = dual.unpack_dual(u_x).tangent
    torch.testing.assert_close(
        found, sum(psqp.derivatives(model, x, [(0, i) for i in range(3)])[1:])
    )


def test_torchscript_under_vmap_is_right_until_it_has_optimized_itself():
    x = points(6, 3)
    model = torch.jit.trace(mlp(3, 5, 1), x, check_trace=False)  # scripts would share their graphs
    batched = torch.func.vmap(lambda part: psqp.derivatives(model, part, [(0, 1)])[1])
    found = [batched(x.view(2, 3, 3)).flatten(0, 1) for _ in range(4)]
    torch.testing.assert_close(found, [psqp.derivatives(model, x, [(0, 1)])[1] for _ in found])
    with pytest.raises(RuntimeError, match="TorchScript model has optimized itself"):
        batched(x.view(2, 3, 3))


def test_a_constant_model(runner):
    u, u_x = psqp.derivatives(lambda x: 0 * x + 2, points(3), [0])
    assert (u.tolist(), u_x.tolist()) == ([[2, 2]] * 3, [[0, 0]] * 3)
