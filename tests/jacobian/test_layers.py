"""Factors for each kind of operation with a weight, against the dense reference."""

import copy
import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import pytest
import torch
from torch import nn
from torch.nn import functional

import psqp_dist as psqp
from psqp_dist.jacobian import pointwise
from tests.reference import linearize
from tests.support import (
    assert_follows_reference,
    assert_same_weights,
    linearized,
    points,
    take_steps,
    tutorial_residual,
    value_residual,
    with_sizes,
)


class Around(nn.Module):
    """Feeds `middle(self, h)` tensors of a shape, and mixes what it returns into one number."""

    def __init__(self, shape, middle, **parts):
        super().__init__()
        self.shape, self.middle = shape, middle
        self.first = nn.Linear(2, torch.Size(shape).numel())
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        h = self.middle(self, self.first(x).tanh().view(-1, *self.shape)).flatten(1).sin()
        return (h * torch.arange(h.shape[1], dtype=h.dtype, device=h.device).cos()).sum(1, True)


def layer(shape, kind, *args, **kwargs):
    return lambda: Around(shape, lambda net, h: net.layer(h), layer=kind(*args, **kwargs))


def using(shape, function, **sizes):
    def make():
        weights = {name: nn.Parameter(torch.randn(size) / 3) for name, size in sizes.items()}
        return Around(shape, function, **weights)

    return make


def attention(function, length=3, **options):
    return lambda: Around((length, 12), function, a=nn.MultiheadAttention(12, 2, **options))


def encoder(batch_first, length):
    def middle(net, h):
        if batch_first:
            return net.block(h + net.place.transpose(0, 1))
        return net.block(h.transpose(0, 1).contiguous() + net.place).transpose(0, 1)

    return lambda: Around(
        (length, 12),
        middle,
        block=nn.TransformerEncoderLayer(12, 2, 20, 0.0, "gelu", batch_first=batch_first),
        place=nn.Parameter(torch.randn(length, 1, 12)),
    )


def tokens(h):
    return ((h.detach() * 1000).sin().abs() * 39.9).long()


def language(length, positions, tied=True, **options):
    def middle(net, h):
        place = torch.arange(length, device=h.device)
        h = net.words(tokens(h)) + positions(net.places, place)
        return functional.linear(h.cumsum(1).tanh(), net.words.weight)[:, -1] if tied else h

    def make():
        words, places = nn.Embedding(40, 16, **options), nn.Embedding(30, 16)
        model = Around((length,), middle, words=words, places=places)
        model.first.requires_grad_(False)
        return model

    return make


def twice(net, h):
    return net.up(net.down(h).tanh())


def tied_convolutions():
    model = Around((6, 4), twice, down=nn.Conv1d(6, 9, 3), up=nn.ConvTranspose1d(9, 6, 3))
    model.up.weight = model.down.weight
    return model


def normed_convolution():
    return nn.utils.parametrizations.weight_norm(nn.Conv1d(6, 9, 3))


def spectral(function, shape=(8, 6), **sizes):
    """`function` takes and returns complex tensors, and has complex weights."""

    def middle(net, h):
        return torch.view_as_real(function(net, torch.fft.rfft(h)).resolve_conj())

    def make():
        weights = {name: torch.randn(size, dtype=torch.cdouble) / 9 for name, size in sizes.items()}
        return Around(shape, middle, **{name: nn.Parameter(w) for name, w in weights.items()})

    return make


def modes(h, weight):
    return torch.einsum("bi...,io...->bo...", h, weight)


def in_real_pairs(net, h):
    return modes(torch.fft.rfft(h), torch.view_as_complex(net.w)[:, 1:]).imag


SPECTRAL = {
    "spectral": spectral(lambda n, h: modes(h, n.w), w=(8, 7, 4)),
    "spectral, a box": spectral(
        lambda n, h: modes(h[..., :2], n.w[1:, :, 1:4, 1:]), (8, 3, 4), w=(9, 7, 4, 3)
    ),
    "spectral, twice": spectral(
        lambda n, h: torch.einsum("iox,box->xbi", [n.w, modes(h, n.w).sin()]).transpose(0, 1),
        w=(8, 12, 4),
    ),
    "spectral, modes first": spectral(
        lambda n, h: torch.einsum("bix,xio->box", h, n.w), w=(4, 8, 7)
    ),
    "spectral, conjugate": spectral(lambda n, h: modes(h, n.w.conj()), w=(8, 7, 4)),
    "spectral, every other mode": spectral(lambda n, h: modes(h, n.w[..., ::2]), w=(8, 7, 8)),
    "spectral, real pairs": using((8, 6), in_real_pairs, w=(8, 8, 4, 2)),
    "spectral, real": using(
        (2, 9, 3), lambda n, h: torch.einsum("btix,oix->btox", h, n.w), w=(12, 9, 3)
    ),
    "complex linear": spectral(lambda n, h: functional.linear(h, n.w, n.b), (16,), w=(7, 9), b=7),
    "complex scale": spectral(lambda n, h: h * n.w + n.b, w=(8, 4), b=(8, 1)),
    "complex convolutions": spectral(
        lambda n, h: functional.conv_transpose1d(functional.conv1d(h, n.w, n.b).sin(), n.w),
        w=(5, 8, 2),
        b=5,
    ),
    "complex, as matrix and by modes": spectral(
        lambda n, h: modes(h, n.w).sum(2) * (h.flatten(1) @ n.w.flatten(1).T), w=(8, 8, 4)
    ),
}
PRODUCTS = {
    **SPECTRAL,
    "keywords": using(
        (12,), lambda n, h: functional.linear(h, weight=n.w, bias=n.b), w=(9, 12), b=9
    ),
    "weight on the left": using((12, 3), lambda n, h: n.w @ h, w=(9, 12)),
    "points as columns": using((12,), lambda n, h: torch.mm(n.w, h.T).T, w=(9, 12)),
    "vector": using((3, 12), lambda n, h: h @ n.w, w=12),
    "addmm": using((12,), lambda n, h: torch.addmm(n.b, h, n.w), w=(12, 9), b=9),
    "scaled addmm": using(
        (12,), lambda n, h: n.b.addmm(h, n.w, beta=2, alpha=0.5), w=(12, 9), b=(1, 9)
    ),
    "einsum": using((12, 3), lambda n, h: torch.einsum("oi,bit->bot", n.w, h), w=(9, 12)),
    "einsum, dots": using((3, 12), lambda n, h: torch.einsum("...i,io->...o", h, n.w), w=(12, 9)),
    "rows of a weight": using((12,), lambda n, h: h @ n.w[2:9].T * (h @ n.w[9:].T), w=(16, 12)),
    "columns of a weight": using((12,), lambda n, h: h @ n.w[:, 2:9], w=(12, 12)),
    "merged low rank": using((12,), lambda n, h: h @ (2 * n.b @ n.a), b=(12, 2), a=(2, 9)),
    "conv1d": layer((6, 4), nn.Conv1d, 6, 9, 3),
    "conv2d": layer((2, 6, 5), nn.Conv2d, 2, 3, (3, 2), (2, 1), (1, 2), (1, 2)),
    "conv2d, few places": layer((8, 3, 2), nn.Conv2d, 8, 16, 3, 2, 1),
    "pointwise": layer((4, 3, 2), nn.Conv2d, 4, 5, 1),
    "pointwise, transposed": layer((4, 3), nn.ConvTranspose1d, 4, 5, 1),
    "conv3d": layer((2, 3, 4, 3), nn.Conv3d, 2, 3, 2),
    "groups": layer((4, 4, 4), nn.Conv2d, 4, 6, 3, 2, 1, groups=2),
    "same": layer((2, 4, 5), nn.Conv2d, 2, 3, (2, 3), padding="same"),
    "circular": layer((2, 7), nn.Conv1d, 2, 3, 3, padding=1, padding_mode="circular"),
    "transposed": layer((4, 3, 2), nn.ConvTranspose2d, 4, 6, 3, 2, 1, (1, 0), 2),
    "tied convolutions": tied_convolutions,
    "normed convolution": layer((6, 4), normed_convolution),
    "layer norm": layer((3, 2, 4), nn.LayerNorm, (2, 4)),
    "rms norm": layer((3, 8), nn.RMSNorm, 8),
    "group norm": layer((6, 4), nn.GroupNorm, 2, 6),
    "batch norm": layer((6, 2, 2), lambda: nn.BatchNorm2d(6, momentum=0.0)),
    "instance norm": layer((3, 7), nn.InstanceNorm1d, 3, affine=True),
    "prelu": layer((3, 4), nn.PReLU, 3),
    "cross-attention": attention(lambda n, h: n.a(h, h[:, :2], h[:, 1:])[0], batch_first=True),
    "narrow keys": attention(
        lambda n, h: n.a(h, h[..., :5], h[..., 5:])[0], kdim=5, vdim=7, batch_first=True
    ),
}
OTHERS = {
    **{
        f"encoder, batch_first={first}, {length}": encoder(first, length)
        for first in (True, False)
        for length in (3, 6)
    },
    "embedding": language(3, lambda table, t: table(t), False, padding_idx=-31),
    "tied embedding": language(3, lambda table, t: table(t[None])),
    "as many places as points": language(6, lambda table, t: table(t)[None]),
    "indexed positions": language(3, lambda table, t: table.weight[t - 2]),
    "scaled positions": language(3, lambda table, t: 0.5 * table(t)),
    "class token": using(
        (2, 4), lambda n, h: torch.cat([n.w.expand(len(h), -1, -1), h], 1), w=(1, 1, 4)
    ),
    "table": using((2,), lambda n, h: n.w[tokens(h) - 7] * h[..., None], w=(40, 6)),
}
LAYERS = PRODUCTS | OTHERS


def built(name):
    torch.manual_seed(0)
    model = LAYERS[name]().double()
    for key, tensor in model.state_dict().items():
        if "running" in key or (tensor.ndim == 1 and tensor.is_floating_point()):
            tensor += torch.rand_like(tensor) / 3
    return model


@contextmanager
def as_if_large():
    with with_sizes(
        DENSE_JACOBIAN=0, TEMPORARY=64, WHOLE_SIGNAL=0, PRUNED_TERMS=2, PRUNED_OPERATIONS=0
    ):
        yield


def follows_reference(name, rule="sqp-adam", residual=value_residual):
    x = points(6)
    with as_if_large():
        optimizer = assert_follows_reference(
            built(name),
            lambda net: psqp.PointConstraints(net, residual, x),
            rule,
            2,
            plain=lambda net: lambda: residual(net, x.clone()),
        )
    assert optimizer.info.route == "layer factors"


@pytest.mark.parametrize("rule", ["sqp-adam", "adam-con"])
@pytest.mark.parametrize("name", LAYERS)
def test_the_step_is_the_references(name, rule):
    follows_reference(name, rule)


@pytest.mark.parametrize("name", PRODUCTS)
def test_with_second_derivatives_in_the_residual(name):
    model, x = built(name).eval(), points(6)
    expected = linearize(lambda: tutorial_residual(model, x.clone()), list(model.parameters()))
    found = linearized(psqp.PointConstraints(model, tutorial_residual, x), model.parameters())
    assert (found.route(), found.tally.doubts.any()) == ("layer factors", False)
    torch.testing.assert_close((found.tally.c, found.jacobian.dense()), expected)


@pytest.mark.parametrize("name", ["embedding", "tied embedding", "conv2d, few places", "spectral"])
@pytest.mark.parametrize("kind", [psqp.SQPAdam, psqp.SQPSoap, psqp.SQPGaussNewton])
def test_parts_groups_and_other_optimizers_see_the_same_rows(name, kind):
    models, x = [built(name), built(name)], points(7)
    for model, wrap in zip(models, [psqp.PointConstraints, lambda n, f, x: partial(f, n, x)]):  # noqa: B905
        parts = [
            wrap(model, value_residual, x[:2]),
            wrap(model, lambda net, x: net(x) - net(x / 2) + 1, x[2:4]),
            wrap(
                model, lambda net, x: net(torch.stack([x, -x], 1).view(-1, 2)).view(-1, 2), x[4:6]
            ),
            partial(value_residual, model, x[6:]),
        ]
        *others, last = model.parameters()
        with as_if_large() if model is models[0] else warnings.catch_warnings():
            if kind is psqp.SQPGaussNewton:
                kind(model.parameters(), parts).step(psqp.Residuals(model, value_residual, 3 * x))
            else:
                groups = [{"params": others, "lr": 3e-3}, {"params": [last], "lr": 1e-2}]
                take_steps(model, kind(groups, parts), 3)
    assert_same_weights(*models, 1e-8)


def test_a_mean_over_the_points_inside_a_large_layer_is_caught():
    def make():
        torch.manual_seed(0)
        middle = lambda net, h: (h := net.layer(h)) + 1e-6 * h.mean(0)
        return Around((2, 5, 5), middle, layer=nn.Conv2d(2, 3, 3)).double()

    with (
        as_if_large(),
        mock.patch.object(pointwise, "gradient_differs", return_value=torch.tensor(False)),
    ):
        constraints = lambda net: psqp.PointConstraints(net, value_residual, points(6))
        assert "not pointwise" in assert_follows_reference(make(), constraints).info.route


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_mean_in_one_of_many_columns_is_caught_in_any_units(unit):
    def residual(net, x):
        u = net(x)
        return torch.cat([u, 0 * u, -u, unit * (u.sin() + 1e-6 * u.mean()), u.cos()], 1)

    model = built("keywords")
    with mock.patch.object(pointwise, "gradient_differs", return_value=torch.tensor(False)):
        found = linearized(psqp.PointConstraints(model, residual, points(6)), model.parameters())
    assert found.tally.doubts.any()


@pytest.mark.parametrize(
    "name", ["spectral", "spectral, a box", "spectral, real pairs", "complex linear"]
)
def test_complex_weights_keep_their_factors(name):
    model = built(name)
    model.first.requires_grad_(False)
    constraints = psqp.PointConstraints(model, value_residual, points(6))
    with as_if_large():
        jacobian = linearized(constraints, model.parameters()).jacobian
    assert jacobian.nbytes < jacobian.dense().nbytes / 2


def test_neuraloperators_fno_has_factors_though_its_rows_are_alike():
    models = pytest.importorskip("neuralop.models")
    torch.manual_seed(0)
    model = models.FNO((12, 12), 1, 1, hidden_channels=12, n_layers=2)
    fields = torch.rand(32, 1, 16, 10)  # which leaves out the last mode
    means = lambda net, x: net(x).mean((1, 2, 3))
    _, expected = linearize(lambda: means(model, fields[:3]), list(model.parameters()))
    found = linearized(psqp.PointConstraints(model, means, fields), model.parameters())
    assert (found.route(), found.tally.doubts.any()) == ("layer factors", False)
    rows = found.jacobian.dense()
    assert (rows[:3] - expected).norm() < 1e-5 * expected.norm()
    assert found.jacobian.nbytes < rows.nbytes / 4


def test_rows_that_cancel_in_the_audit_raise_no_doubt():
    model = built("keywords").float()
    z = torch.randn(2, 1, generator=torch.Generator().manual_seed(0))  # the first audit's
    x = points(1).float().repeat(2, 1), torch.stack([z[1], -z[0]])
    constraints = psqp.PointConstraints(model, lambda net, p: net(p[0]) * p[1], x)
    assert not linearized(constraints, model.parameters()).tally.doubts.any()


def test_relative_positions_are_not_taken_for_points():
    def middle(net, h):
        place = torch.arange(12)
        return h * net.w[(place[:, None] - place).abs()].sum(2)

    model = using((12, 12), middle, w=(12, 2))().double()
    constraints = lambda net: psqp.PointConstraints(net, value_residual, points(6))
    assert assert_follows_reference(model, constraints).info.route == "layer factors"


def tiny_gpt(dtype=torch.float64):
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    sizes = {"vocab_size": 300, "n_positions": 64, "n_embd": 32, "n_layer": 2, "n_head": 2}
    return transformers.GPT2LMHeadModel(
        transformers.GPT2Config(bos_token_id=0, eos_token_id=0, **sizes)
    ).to(dtype)


def answer(net, ids):
    return net(ids[:, :-1]).logits[:, -1].double().log_softmax(1).gather(1, ids[:, -1:])


@pytest.mark.parametrize("count", [1, 3, 4, 8])
def test_a_language_model(count):
    model, ids = tiny_gpt().eval(), torch.randint(300, (count, 5))
    c, expected = linearize(lambda: answer(model, ids), list(model.parameters()))
    with as_if_large():
        found = linearized(psqp.PointConstraints(model, answer, ids), model.parameters())
        assert (found.route(), found.tally.doubts.any()) == ("layer factors", False)
        torch.testing.assert_close((found.tally.c, found.jacobian.dense()), (c, expected))
        torch.testing.assert_close(found.jacobian.gram(), expected @ expected.T)
    assert found.jacobian.nbytes < expected.nbytes / 4


class LowRank(nn.Module):
    def __init__(self, base):
        super().__init__()
        (inputs, outputs), self.base = base.weight.shape, base
        self.down, self.up = nn.Linear(inputs, 4, False), nn.Linear(4, outputs, False)

    def forward(self, x):
        return self.base(x) + self.up(self.down(x.to(self.up.weight.dtype))).to(x.dtype)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_low_rank_weights_on_a_half_precision_base_take_the_fast_route(dtype):
    model, ids = tiny_gpt(dtype).requires_grad_(False).eval(), torch.randint(300, (6, 5))
    for block in model.transformer.h:
        block.attn.c_attn, block.mlp.c_fc = LowRank(block.attn.c_attn), LowRank(block.mlp.c_fc)
    exact, eps = copy.deepcopy(model).double(), torch.finfo(dtype).eps
    trained = [param for param in exact.parameters() if param.requires_grad]
    c, expected = linearize(lambda: answer(exact, ids), trained)
    constraints = psqp.PointConstraints(
        model, lambda net, p: answer(net, p[0]) - p[1], (ids, c[:, None] + 0.1)
    )
    optimizer = psqp.SQPAdam(model.parameters(), constraints, normal_step="full")
    rows = linearized(constraints, model.parameters()).jacobian.dense()
    assert (rows - expected).norm() < 4 * eps * expected.norm()
    with pytest.warns(RuntimeWarning, match=f"computes in {dtype}"):
        assert optimizer.restore(eps / 4) < eps
    optimizer.step()
    assert optimizer.info.route.startswith("layer factors\n")
