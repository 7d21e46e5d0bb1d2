import pytest
import torch
from torch import nn

import psqp_dist as psqp
from psqp_dist.runtime import sizes
from tests.reference import gradient, nested_derivative
from tests.support import mlp, obstacles, points

ORDERS = [(0,), (2,), (0, 0), (0, 2), (1, 1)]


class Handwritten(nn.Module):
    def __init__(self, middle):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.second, self.last = (
            nn.Linear(3, 7),
            nn.Linear(7, 7, False),
            nn.Linear(7, 2),
        )
        self.gain = nn.Parameter(torch.tensor(1.3))
        self.register_buffer("low", torch.tensor([-1.0, 0.5, 2.0]))
        self.middle = middle
        self.double()

    def forward(self, x):
        hidden = torch.tanh(self.first(2 * (x - self.low) / 3 - 1))
        return 0.5 - self.last(self.middle(self, hidden)) * 3


def hooked():
    model = mlp(3, 6, 2)
    model[0].register_forward_hook(lambda module, args, output: output * output)
    return model


def changed(change):
    model = mlp(3, 6, 2)
    change(model)
    return model


def weight_normed():
    model = mlp(3, 6, 2)
    nn.utils.parametrizations.weight_norm(model[0])
    return model


FAST = {
    **{
        act.__name__: lambda act=act: mlp(3, 8, 7, 2, activation=act)
        for act in (nn.Tanh, nn.Sigmoid, nn.SiLU, nn.GELU, nn.Softplus)
    },
    "steep softplus": lambda: mlp(3, 8, 2, activation=lambda: nn.Softplus(5, 4)),
    "one layer": lambda: mlp(3, 2),
    "ends in two activations": lambda: nn.Sequential(mlp(3, 8, 2), nn.Tanh(), nn.Tanh()),
    "sine": lambda: Handwritten(lambda self, h: torch.sin(30 * self.second(h) / 20)),
    "shared layer": lambda: Handwritten(lambda self, h: self.second(self.second(h).tanh())),
    "dropout switched off": lambda: nn.Sequential(mlp(3, 8, 2), nn.Dropout()).eval(),
    "weight norm": weight_normed,
    "hook that scales": lambda: changed(
        lambda net: net[1].register_forward_pre_hook(lambda module, args: 2 * args[0])
    ),
    "replaced forward": lambda: changed(lambda net: setattr(net[1], "forward", torch.sin)),
    "shadowed bias": lambda: changed(lambda net: vars(net[0]).update(bias=None)),
    "skip connection": lambda: Handwritten(lambda self, h: h + self.second(h).tanh()),
    "trainable gain": lambda: Handwritten(lambda self, h: torch.tanh(self.gain * h)),
    "tanh GELU": lambda: mlp(3, 8, 2, activation=lambda: nn.GELU("tanh")),
    "in place": lambda: mlp(3, 8, 2, activation=lambda: nn.SiLU(inplace=True)),
    "hook": hooked,
}


def assert_matches_autograd(model, x, orders, tolerance=1e-11):
    x = x.requires_grad_()
    found = psqp.derivatives(model, x, orders)
    expected = [nested_derivative(model, x, order) for order in [(), *orders]]
    torch.testing.assert_close(list(found), expected, rtol=tolerance, atol=tolerance)
    losses = [sum((i + 1) * t.square().mean() for i, t in enumerate(r)) for r in (found, expected)]
    grads = [gradient(loss, [x, *model.parameters()]) for loss in losses]
    torch.testing.assert_close(*grads, rtol=tolerance, atol=tolerance)


@pytest.fixture(autouse=True, params=["compiled", "eager"])
def route(request, monkeypatch):
    if request.param == "eager":
        monkeypatch.setattr(sizes, "KERNEL_WEIGHT", 0)


@pytest.mark.parametrize("name", FAST)
def test_values_and_gradients_equal_nested_autograd(name):
    with obstacles() as met:
        assert_matches_autograd(FAST[name](), points(5, 3), ORDERS)
    assert not met


@pytest.mark.parametrize("moment", ["forward_hook", "forward_pre_hook"])
def test_global_hooks_are_heard(moment):
    def double(module, args, output=None):
        if isinstance(module, nn.Tanh):
            return 2 * (args[0] if output is None else output)

    with getattr(nn.modules.module, f"register_module_{moment}")(double):
        assert_matches_autograd(mlp(3, 8, 2), points(5, 3), ORDERS)


@pytest.mark.parametrize(
    ("name", "patch"),
    [
        ("torch.nn.Tanh.forward", lambda self, x: torch.sin(x)),
        ("torch.tanh", torch.sin),
        ("torch.nn.functional.linear", lambda x, weight, bias: 2 * x @ weight.T),
        ("torch.nn.Module.__call__", lambda self, x: 2 * self.forward(x)),
    ],
)
def test_patches_are_heard(name, patch, monkeypatch):
    monkeypatch.setattr(name, patch)
    assert_matches_autograd(mlp(3, 8, 2), points(5, 3), ORDERS)


def test_a_function_mode_is_heard():
    class Sine(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return (torch.sin if func is torch.tanh else func)(*args, **(kwargs or {}))

    with Sine():
        assert_matches_autograd(mlp(3, 8, 2), points(5, 3), ORDERS)


def test_results_can_be_overwritten():
    model, x = mlp(3, 8, 1), points(5, 3).requires_grad_()
    u, u_x = psqp.derivatives(model, x, [0])
    expected = 3 * model(x) + nested_derivative(model, x, [0])
    params = list(model.parameters())
    torch.testing.assert_close(*(gradient(v.sum(), params) for v in (u.mul_(3) + u_x, expected)))


@pytest.mark.parametrize("orders", [[(1,)], [(2, 2)], [(0, 0, 0), (0, 1, 2)], []])
def test_other_orders(orders):
    assert_matches_autograd(mlp(3, 8, 2), points(5, 3), orders)


@pytest.mark.parametrize("orders", [ORDERS, [(0,), (1,), (2,)], [(0,), (2, 2)], [(0, 0), (1, 1)]])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.GELU])
def test_one_output_goes_back_in_fewer_streams(orders, activation):
    model = nn.Sequential(mlp(3, 8, 7, 1, activation=activation), activation())
    assert_matches_autograd(model, points(5, 3), orders)


@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("activation", [nn.Tanh, nn.GELU])
def test_batched_gradients(outputs, activation):
    model = mlp(3, 8, 7, outputs, activation=activation)
    values = sum(psqp.derivatives(model, points(4, 3), ORDERS)).flatten()
    weights, seeds = [model[0].weight, model[2].weight], torch.eye(len(values)).double()
    found = torch.autograd.grad(values, weights, seeds, retain_graph=True, is_grads_batched=True)
    rows = [torch.autograd.grad(value, weights, retain_graph=True) for value in values]
    torch.testing.assert_close(list(found), [torch.stack(row) for row in zip(*rows, strict=True)])


@pytest.mark.filterwarnings("error")
def test_overflow_is_as_quiet_as_in_torch():
    model = mlp(3, 8, 1)
    with torch.no_grad():
        model[0].weight *= 1e200
    _, u_xx = psqp.derivatives(model, 1e-200 * points(4, 3), [(0, 0)])
    u_xx.sum().backward()
    assert not u_xx.isfinite().any()


def test_a_loss_that_is_kept_holds_no_activations():
    model = mlp(3, 32, 32, 1)
    with torch.profiler.profile(profile_memory=True) as profile:
        kept = [psqp.derivatives(model, points(40, 3), [(0, 0)])[1].sum() for _ in range(20)]
        for loss in kept:
            loss.backward()
    held = sum(event.self_cpu_memory_usage for event in profile.events())
    assert 0 < held < len(kept) * 3 * 40 * 32 * 8  # less than one layer's jet for each


def test_chunks_and_recomputation_change_nothing(monkeypatch):
    monkeypatch.setattr(sizes, "PASS_BYTES", sizes.PerDevice(1, 1))
    monkeypatch.setattr(sizes, "PASS_KEPT_BYTES", sizes.PerDevice(100_000, 0))  # the first chunk's
    assert_matches_autograd(mlp(3, 8, 8, 2), points(700, 3), ORDERS)


def test_large_float32_batches():
    model = mlp(3, 64, 64, 2, dtype=torch.float32)
    assert_matches_autograd(model, points(1500, 3, dtype=torch.float32), ORDERS, 2e-5)


def test_a_large_batch_saves_little_more_than_the_models_own_activations(monkeypatch):
    monkeypatch.setattr(sizes, "PASS_KEPT_BYTES", sizes.PerDevice(2**22, 0))
    model, storages = mlp(3, 64, 64, 1), {}

    def note(tensor):
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        psqp.derivatives(model, points(50_000, 3), ORDERS)
    assert sum(storages.values()) < 2.5 * 50_000 * 64 * 8  # all five derivatives would take 7


@pytest.mark.parametrize("name", ["Tanh", "GELU", "shared layer"])
def test_results_can_be_differentiated_again(name):
    model, x = FAST[name](), points(4, 3).requires_grad_()
    _, u_xx = psqp.derivatives(model, x, [(0, 0)])
    (third,) = torch.autograd.grad(u_xx[:, 1].sum(), x, create_graph=True)
    expected = nested_derivative(model, x, (0, 0, 2))[:, 1]
    torch.testing.assert_close(third[:, 2], expected)
    params = list(model.parameters())
    torch.testing.assert_close(
        gradient(third[:, 2].sum(), params), gradient(expected.sum(), params)
    )


@pytest.mark.parametrize("name", ["Tanh", "skip connection"])
def test_no_grad_and_no_points(name):
    model, x = FAST[name](), points(4, 3)
    with torch.no_grad():
        _, slope = psqp.derivatives(model, x, [-1])
    assert not slope.requires_grad
    torch.testing.assert_close(slope, nested_derivative(model, x.requires_grad_(), [2]))
    assert psqp.derivatives(model, points(0, 3), [0])[1].shape == (0, 2)


@pytest.mark.parametrize(
    ("x", "orders", "message"),
    [
        (torch.zeros(3), [0], r"\(N, inputs\)"),
        (points(2, 3), [3], "3 columns"),
        (points(2, 3), ["x"], "columns"),
        (points(2, 4), [0], "takes 3 columns, but points has 4"),
    ],
)
def test_bad_arguments_are_named(x, orders, message):
    with pytest.raises(ValueError, match=message):
        psqp.derivatives(mlp(3, 2), x, orders)


def test_several_arguments_are_numbered_from_end_to_end():
    model, x = mlp(3, 5, 2), points(6, 3)
    net = lambda xy, t: model(torch.column_stack([xy, t]))
    found = psqp.derivatives(net, (x[:, :2], x[:, 2]), [1, (0, 2)])
    for order, values in zip([[1], [0, 2]], found[1:], strict=True):
        torch.testing.assert_close(values, nested_derivative(model, x.requires_grad_(), order))
