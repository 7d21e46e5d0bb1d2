"""Other people's training loops take the same steps as the plain one, alone and on two ranks."""

from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn

import psqp_dist as psqp
from tests.parallel.on_ranks import scenario_test
from tests.reference import Reference, flat, linearize
from tests.support import (
    assert_same_weights,
    fit_loss,
    jet_residual,
    mlp,
    points,
    tutorial_residual,
)

BATCH = points(12, seed=2)
STEPS = 3


def own():
    return BATCH.chunk(dist.get_world_size())[dist.get_rank()] if dist.is_initialized() else BATCH


def optimizer_for(model):
    return psqp.SQPAdam(
        model.parameters(), psqp.PointConstraints(model, tutorial_residual, points(4)), 1e-2
    )


def assert_trained_like_the_reference(model, limit=torch.inf):
    twin = mlp()
    reference = Reference(
        "sqp-adam", twin.parameters(), lambda: tutorial_residual(twin, points(4)), 1e-2
    )
    for _ in range(STEPS):
        loss = fit_loss(twin, BATCH)
        norm = flat(torch.autograd.grad(loss, twin.parameters(), retain_graph=True)).norm()
        reference.step(loss * min(1, limit / (norm + 1e-6)))
    assert_same_weights(model, twin, 1e-9)


def accumulation():
    model = mlp()
    optimizer = optimizer_for(model)
    for _ in range(STEPS):
        optimizer.zero_grad()
        for part in own().chunk(3):
            (fit_loss(model, part) / 3).backward()
        optimizer.step()
    assert_trained_like_the_reference(model)


def clipping():
    model = nn.parallel.DistributedDataParallel(mlp()) if dist.is_initialized() else mlp()
    optimizer = optimizer_for(model)
    for _ in range(STEPS):
        optimizer.zero_grad()
        fit_loss(model, own()).backward()
        assert nn.utils.clip_grad_norm_(model.parameters(), 0.05) > 0.05
        optimizer.step()
    assert_trained_like_the_reference(model, 0.05)


def compiled(pointwise):
    model = torch.compile(mlp(), backend="aot_eager")
    optimizer = optimizer_for(model)
    if not pointwise:
        optimizer = psqp.SQPAdam(
            model.parameters(), lambda: tutorial_residual(model, points(4)), 1e-2
        )
    for _ in range(STEPS):
        optimizer.zero_grad()
        fit_loss(model, own()).backward()
        optimizer.step()
    assert_trained_like_the_reference(model)


def autocast():
    """Even with `step` inside the autocast block, J·d = −ρ·c holds to float32's rounding."""
    model = mlp(dtype=torch.float32)
    params = list(model.parameters())
    constraints = psqp.PointConstraints(model, jet_residual, points(4, dtype=torch.float32))
    optimizer, scaler = psqp.SQPAdam(params, constraints, 0.1), torch.amp.GradScaler("cpu", 256.0)
    for _ in range(STEPS):
        before, (c, jacobian) = flat(params), linearize(constraints, params)
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.bfloat16):
            scaler.scale(fit_loss(model, own().float())).backward()
            scaler.step(optimizer)
        scaler.update()
        torch.testing.assert_close(jacobian @ (flat(params) - before), -0.1 * c, rtol=0, atol=2e-6)


def accelerate():
    from accelerate import Accelerator

    accelerator = Accelerator(cpu=True, gradient_accumulation_steps=2)
    model = mlp()
    wrapped, optimizer = accelerator.prepare(model, optimizer_for(model))
    for part in own().chunk(2) * STEPS:
        with accelerator.accumulate(wrapped):
            accelerator.backward(fit_loss(wrapped, part))
            optimizer.step()
            optimizer.zero_grad()
    assert_trained_like_the_reference(model)


def lightning():
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = mlp()

        def training_step(self, batch):
            return fit_loss(self.net, batch)

        def configure_optimizers(self):
            return optimizer_for(self.net)

    module, several = Module(), dist.is_initialized()
    ranks = {"strategy": "ddp", "devices": dist.get_world_size()} if several else {}
    trainer = lightning.Trainer(
        accelerator="cpu", precision="64-true", max_epochs=1, barebones=True, **ranks
    )
    trainer.fit(module, iter([own()] * STEPS))
    assert_trained_like_the_reference(module.net)


SCENARIOS = {
    **{f.__name__: f for f in (accumulation, clipping, autocast, accelerate, lightning)},
    **{f"compiled, pointwise={p}": partial(compiled, p) for p in (True, False)},
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_alone(name):
    SCENARIOS[name]()


test_on_ranks = scenario_test(__name__, SCENARIOS, ranks=2)
