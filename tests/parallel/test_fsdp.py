"""FSDP2 on three ranks, whose shards are uneven or empty, against one unsharded process."""

import copy
import ctypes
import os
from functools import cache, partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import (
    FSDPModule,
    MixedPrecisionPolicy,
    fully_shard,
    register_fsdp_forward_method,
)
from torch.distributed.tensor import Shard, distribute_tensor

import psqp_dist as psqp
from psqp_dist.parallel.gather_on_use import Gatherer
from tests.jacobian import test_layers
from tests.jacobian.cases import CASES, Net, scale
from tests.launching import assert_same_run, refused, train
from tests.parallel import local
from tests.parallel.on_ranks import collectives_in, run_scenarios
from tests.parallel.test_step import BATCH, is_last, own
from tests.parallel.test_trainer import copied
from tests.reference import flat
from tests.step.test_bounds import capped
from tests.support import (
    IS_OLDEST_TORCH,
    OPTIMIZERS,
    PUBLISHED,
    fit_loss,
    jet_residual,
    mlp,
    points,
    tutorial_residual,
    value_residual,
)
from tests.training.own import every_feature, on_data_sets


@cache
def mesh():
    return init_device_mesh("cpu", (dist.get_world_size(),))


@cache
def alone():
    return dist.new_subgroups(1)[0]


def sharded(model, inner=True, **options):
    scalars = {param for param in model.parameters() if not param.ndim}
    layers = [module for module in model.modules() if isinstance(module, nn.Linear) and inner]
    for module in (*layers, model):
        fully_shard(module, mesh=mesh(), ignored_params=scalars, **options)
    return model


def weights(model):
    return flat(
        t.full_tensor() if hasattr(t, "full_tensor") else t for t in model.state_dict().values()
    )


def pde_loss(net, x):
    return jet_residual(net, x).square().mean() + fit_loss(net, x)


def like_unsharded(
    make, constraints, name="sqp-adam", step="scaled", loss=fit_loss, shard=sharded, steps=2
):
    model, twin = shard(make()), make()
    build = partial(PUBLISHED[name], lr=1e-2, normal_step=step, weight_decay=0.1)
    optimizer = build(model.parameters(), constraints(model))
    single = build(twin.parameters(), constraints(twin), process_group=alone())
    for _ in range(steps):
        for net, each, x in [(model, optimizer, own(BATCH)), (twin, single, BATCH)]:
            each.zero_grad()
            loss(net, x).backward()
            each.step()
    if step == "full":
        assert max(optimizer.restore(1e-10), single.restore(1e-10)) <= 1e-10
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-8)
    assert optimizer.info.route == single.info.route
    assert optimizer.info.stationarity == pytest.approx(single.info.stationarity)
    return model, optimizer


def mixed(net):
    x = points(3, seed=4)
    return {
        "points": psqp.PointConstraints(net, jet_residual, points(4)),
        "nested": lambda: tutorial_residual(net, x.clone()).mean(),
        "norm": lambda: net[0].weight.square().sum() - 4,
    }


def rule(name, step, inner=True):
    like_unsharded(mlp, mixed, name, step, pde_loss, partial(sharded, inner=inner))


def case(name):
    make, residual, _, count = CASES[name]
    constraints = lambda net: psqp.PointConstraints(net, residual, points(count))
    like_unsharded(make, constraints, shard=partial(sharded, inner=False), steps=1)


def layer(name):
    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(6))
    with test_layers.as_if_large():
        like_unsharded(
            partial(test_layers.built, name), constraints, shard=partial(sharded, inner=False)
        )


def local_points():
    kinds = ["shared", "values", "many"]
    models, *others = local.pair("sqp-adam", kinds, partial(sharded, inner=False), **local.FULL)
    local.follows_one_process(models, *others, local.first_order_step)
    torch.testing.assert_close(*map(weights, models), rtol=0, atol=1e-7)


class Rotation(nn.Module):
    def __init__(self):
        super().__init__()
        self.z = nn.Parameter(torch.randn(2, 12, dtype=torch.complex128))  # one shard is empty

    def forward(self, h):
        return (h * self.z[0] * self.z[1].conj()).imag


def complex_weights():
    def make():
        return mlp().insert(2, Rotation())

    def shard(model):
        fully_shard(model[2], mesh=mesh())
        return sharded(model, inner=False)

    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(4))
    loss = lambda net, x: fit_loss(net, x) + constraints(net)().square().sum()  # by both ways
    model, optimizer = like_unsharded(make, constraints, loss=loss, shard=shard)
    folder = Path(os.environ["RUNS"], "complex")
    dcp.save({"optimizer": optimizer}, checkpoint_id=folder)
    twin = make()
    twin.load_state_dict({key: t.full_tensor() for key, t in model.state_dict().items()})
    plain = psqp.SQPAdam(twin.parameters(), constraints(twin))
    dcp.load({"optimizer": plain}, checkpoint_id=folder)
    for each in (optimizer, plain):
        each.zero_grad()
        each.step()
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-10)


def weights_without_factors():
    def make():
        torch.manual_seed(0)
        by_head = lambda net, h: torch.bmm(h.transpose(0, 1), net.w).transpose(0, 1)
        return test_layers.using((4, 3), by_head, w=(4, 3, 2))().double()

    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(5))
    assert "vmap for" in like_unsharded(make, constraints)[1].info.route


def bounds():
    like_unsharded(mlp, capped, step="full")


class Outer(nn.Module):
    def __init__(self):
        super().__init__()
        self.net = Net(lambda net, h: net.inner(h) * net.scale, scale=scale)
        self.gain = nn.Parameter(torch.ones(4, dtype=torch.float64))

    def forward(self, x):
        return jet_residual(lambda y: self.net(y), x * self.gain[:2])[:, None] * self.gain[2]

    def other(self, x):
        return self.net(x) * self.gain[3]


def derivatives_inside_the_root():
    def shard(model):
        register_fsdp_forward_method(sharded(model), "other")
        return model

    like_unsharded(Outer, lambda net: lambda: net.other(points(2)), step="full", shard=shard)


def mixed_precision():
    model = sharded(mlp(dtype=torch.float32), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    x = points(4, dtype=torch.float32)
    constraints = psqp.PointConstraints(model, value_residual, x)
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    for _ in range(3):
        output = model(own(BATCH).float())
        assert output.dtype is torch.bfloat16
        output.float().square().mean().backward()
        optimizer.step()
    assert optimizer.restore(1e-6) <= 1e-6
    assert constraints().abs().max() <= 2e-6
    plain = mlp(dtype=torch.float32)
    plain.load_state_dict({key: t.full_tensor() for key, t in model.state_dict().items()})
    assert value_residual(plain, x).abs().max() <= 2e-6


def few_weights_are_whole_at_once():
    held, fetch = [], Gatherer.fetch

    def counted(self, *args):
        fetch(self, *args)
        sizes = [w.stand_in.untyped_storage().nbytes() / 8 for w in self.weights]
        held.append(sum(sizes) / sum(w.param.numel() for w in self.weights))

    with mock.patch.object(Gatherer, "fetch", counted):
        make = partial(mlp, 2, *[24] * 6, 1)
        model, optimizer = like_unsharded(make, mixed, loss=pde_loss, steps=1)
    assert 0 < max(held) < 0.25
    state = sum(len(state["r"]) for state in optimizer.state.values())
    assert state == sum(param.to_local().numel() for param in model.parameters())


def state_moves_to_a_plain_model():
    model, optimizer = like_unsharded(mlp, mixed)
    optimizer.consolidate_state_dict()
    box, twin = [optimizer.state_dict()], mlp()
    dist.broadcast_object_list(box)
    twin.load_state_dict({key: t.full_tensor() for key, t in model.state_dict().items()})
    single = psqp.SQPAdam(twin.parameters(), mixed(twin), process_group=alone())
    resumed = psqp.SQPAdam(model.parameters(), mixed(model))
    for each in (single, resumed):
        each.load_state_dict(copy.deepcopy(box[0]))
        each.zero_grad()
        each.step()
    torch.testing.assert_close(weights(model), weights(twin), rtol=0, atol=1e-10)


def fault_on_one_rank(shard=sharded):
    model, fails = shard(mlp()), [True]
    before = weights(model)
    residual = lambda net, x: net(x) / (1 / (not (fails[0] and is_last()))) + net(x)
    optimizer = psqp.SQPAdam(model.parameters(), psqp.PointConstraints(model, residual, points(4)))
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert torch.equal(weights(model), before)
    fails[0] = False
    fit_loss(model, own(BATCH)).backward()
    optimizer.step()
    assert not torch.equal(weights(model), before)


def a_divisor_is_heeded(shard=sharded):
    model, twin = shard(mlp()), mlp()
    for module in (model, model[0], model[2], model[4]):
        module.set_gradient_divide_factor(0.5)
        module.set_force_sum_reduction_for_comms(True)
    jet_residual(model, own(BATCH)).square().sum().backward()
    jet_residual(twin, BATCH).square().sum().backward()
    torch.testing.assert_close(model[2].weight.grad.full_tensor(), 2 * twin[2].weight.grad)


def a_reduction_hook_is_heeded():
    model, twin = sharded(mlp()), mlp()
    model[2].set_all_reduce_hook(lambda shard: shard.mul_(7))
    for net, x in [(model, own(BATCH)), (twin, BATCH)]:
        jet_residual(net, x).square().mean().backward()
    torch.testing.assert_close(model[2].weight.grad.full_tensor(), 7 * twin[2].weight.grad)


def in_memory(weight, address):
    """A copy of what a kernel would read."""
    assert address(weight), "a kernel would read address 0"
    entries = (ctypes.c_double * weight.numel()).from_address(address(weight))
    return torch.tensor(list(entries), dtype=weight.dtype)


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight, address):
        ctx.save_for_backward(x, weight)
        ctx.address = address
        return x * in_memory(weight, address)

    @staticmethod
    def backward(ctx, g):
        x, weight = ctx.saved_tensors
        return g * in_memory(weight, ctx.address), (g * x).sum(0), None


class Kernels(nn.Module):
    """One reads its module's own weight as C++ would. One reads another's, as Triton would."""

    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.linspace(1, 2, 6))

    def forward(self, x):
        return Scale.apply(x, self.weight, torch._C.TensorBase.data_ptr)


class WithKernels(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.idle, self.last = nn.Linear(2, 6), nn.Linear(6, 6), nn.Linear(6, 1)
        self.own = Kernels()

    def forward(self, x):
        h = self.own(self.first(x).tanh())
        return self.last(Scale.apply(h, self.idle.bias, lambda weight: weight.data_ptr()))


def custom_kernels_see_their_weights():
    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(4))
    like_unsharded(lambda: WithKernels().double(), constraints, shard=partial(sharded, inner=False))


def twelve_blocks_take_few_messages():
    torch.manual_seed(0)
    blocks = [
        nn.Sequential(nn.LayerNorm(8), nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 8))
        for _ in range(12)
    ]
    model = nn.Sequential(nn.Linear(2, 8), *blocks, nn.Linear(8, 1))
    for module in (*blocks, model):
        fully_shard(module, mesh=mesh())
    x = points(6, dtype=torch.float32)
    optimizer = psqp.SQPAdam(model.parameters(), psqp.PointConstraints(model, value_residual, x))
    optimizer.step()
    optimizer.step()
    names = collectives_in(optimizer.step)
    assert len(names) <= (75 if IS_OLDEST_TORCH else 60), names  # where more passes use weights


def ranks_use_other_weights():
    """Each evaluates the model as often as its number says, the first not at all."""

    def constraints(net):
        def mean():
            alone = not isinstance(net, FSDPModule)
            turns = sum(range(dist.get_world_size())) if alone else dist.get_rank()
            total = sum((net(points(2)) for _ in range(turns)), net[4].bias.expand(2, 1) * 0)
            return total / dist.get_world_size() if alone else total

        return mean

    like_unsharded(mlp, constraints)


def what_would_go_wrong_is_refused():
    model = sharded(mlp())
    for make in (OPTIMIZERS["sqp-soap"], OPTIMIZERS["projected-adamw"]):
        with pytest.raises(TypeError, match="whole matrices"):
            make(model.parameters(), [], 1e-3)
    with pytest.raises(TypeError, match="SQPGaussNewton needs"):
        psqp.SQPGaussNewton(model.parameters(), [])
    with pytest.raises(TypeError, match="process_group"):
        psqp.SQP(model.parameters(), [], process_group=alone())
    with pytest.raises(TypeError, match="tensor parallelism"):
        psqp.SQP([nn.Parameter(distribute_tensor(torch.ones(6), mesh(), [Shard(0)]))], [])
    across = fully_shard(nn.Linear(6, 6, False), mesh=mesh(), shard_placement_fn=lambda p: Shard(1))
    with pytest.raises(TypeError, match="shard_placement_fn"):
        psqp.SQP(across.parameters(), [])
    kept, output = model[0].weight, model(BATCH)
    for constraint in (kept.sum, lambda: kept.full_tensor().sum() + model(BATCH), output.sum):
        with pytest.raises(ValueError, match="through the model"):
            psqp.SQP(model.parameters(), constraint).step()
    x = BATCH.clone().requires_grad_()
    with pytest.raises(RuntimeError, match="every order"):
        torch.autograd.grad(jet_residual(model, x).sum(), x)
    (root := sharded(mlp(), False))(BATCH)
    with pytest.raises(TypeError, match="reshard"):
        psqp.SQP(root.parameters(), [])


def run(out, engine, steps, *words):
    words = "dtype=float64", "problem.batch=0.03", "optimizer.normal_step=full", *words
    return train("paper/spring", out, f"engine={engine}", f"steps={steps}", *words)


def trainer():
    root = Path(os.environ["RUNS"])
    part = run(root / "part", "fsdp", 3)
    run(copied(part, root / "same"), "fsdp", 6, "--resume")
    run(copied(root / "plain-part", root / "from-torch"), "fsdp", 6, "--resume")


def uneven_passes():
    on_data_sets(Path(os.environ["RUNS"]), "fsdp", "engine=fsdp", "micro_batch=1")


SCENARIOS = {
    **{
        f"{n}, {s}": partial(rule, n, s)
        for n in PUBLISHED
        for s in ("scaled", "full")[: 1 + (n != "sqp")]
    },
    "the root alone": partial(rule, "sqp", "full", False),
    **{
        name: partial(case, name)
        for name in (
            *("tutorial", "tied weights in jets", "frozen", "weight norm", "one point"),
            *("recurrent", "checkpointed", "mean over the points"),
        )
    },
    **{
        name: partial(layer, name)
        for name in ("tied embedding", "conv2d, few places", "group norm")
    },
    **{
        function.__name__: function
        for function in (
            *(bounds, derivatives_inside_the_root, mixed_precision, few_weights_are_whole_at_once),
            *(state_moves_to_a_plain_model, fault_on_one_rank, what_would_go_wrong_is_refused),
            *(weights_without_factors, a_divisor_is_heeded, a_reduction_hook_is_heeded),
            *(custom_kernels_see_their_weights, twelve_blocks_take_few_messages),
            *(ranks_use_other_weights, local_points, complex_weights, trainer),
        )
    },
    "uneven passes": uneven_passes,
    "an own problem": lambda: every_feature(Path(os.environ["RUNS"]), "fsdp", "engine=fsdp"),
}
if IS_OLDEST_TORCH:  # whose own FSDP reduces neither with a divisor nor complex numbers over gloo
    del SCENARIOS["a_divisor_is_heeded"], SCENARIOS["complex_weights"]


@pytest.fixture(scope="module")
def launch(tmp_path_factory):
    root = tmp_path_factory.mktemp("fsdp")
    run(root / "plain-part", "torch", 3)
    every_feature(root, "torch")
    on_data_sets(root, "torch")
    return root, run_scenarios(__name__, 3, root)


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_ranks(launch, name):
    assert not launch[1][name], launch[1][name]


def test_checkpoints_cross_engines_and_numbers_of_ranks(launch):
    root = launch[0]
    plain = run(root / "plain", "torch", 6)
    run(root / "part", "torch", 4, "--resume")
    run(root / "part", "fsdp", 6, "--resume")
    for name in ("same", "from-torch", "part"):
        assert_same_run(root / name, plain, 1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["spring"], "sqp-soap needs whole"), (["paper/spring", "compile=true"], "compile")],
)
def test_the_trainer_refuses_at_the_start(words, message, tmp_path, capsys):
    assert message in refused(capsys, "train", *words, "engine=fsdp", "--out", tmp_path / "run")
    assert not (tmp_path / "run").exists()
