"""Networks that people solve PDEs with, each of about four layers of 64 units and one output."""

import math
from itertools import pairwise

import torch
from torch import nn

WIDTH = 64


class Net(nn.Module):
    """A module from a function of itself and its input, and the parts that it uses."""

    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            if type(part) is torch.Tensor:
                self.register_buffer(name, part)
            else:
                setattr(self, name, nn.ModuleList(part) if isinstance(part, list) else part)

    def forward(self, *inputs):
        return self.function(self, *inputs)


def layers(inputs, depth=4):
    return [nn.Linear(a, b) for a, b in pairwise([inputs, *[WIDTH] * depth])]


def mlp(inputs=2, depth=4, outputs=1, activation=nn.Tanh):
    hidden = [part for layer in layers(inputs, depth) for part in (layer, activation())]
    return nn.Sequential(*hidden, nn.Linear(WIDTH, outputs))


def fourier_features():
    """Tancik et al., 2020."""

    def forward(net, x):
        z = x @ net.frequencies
        return torch.cat([z.sin(), z.cos()], -1)

    return Net(forward, frequencies=2 * torch.randn(2, WIDTH // 2))


def periodic():
    def forward(net, x):
        angle = math.pi * x[:, :1]
        return net.inner(torch.cat([angle.cos(), angle.sin(), x[:, 1:]], 1))

    return Net(forward, inner=mlp(3))


def mix(gate, u, v):
    return gate * u + (1 - gate) * v


def modified():
    """Wang, Teng and Perdikaris, 2021."""

    def forward(net, x):
        u, v = (encoder(x).tanh() for encoder in net.encoders)
        for layer in net.hidden:
            x = mix(layer(x).tanh(), u, v)
        return net.out(x)

    encoders = layers(2, 1) + layers(2, 1)
    return Net(forward, encoders=encoders, hidden=layers(2), out=nn.Linear(WIDTH, 1))


def residual():
    def forward(net, x):
        x = net.hidden[0](x).tanh()
        for layer in list(net.hidden)[1:]:
            x = x + layer(x).tanh()
        return net.out(x)

    return Net(forward, hidden=layers(2), out=nn.Linear(WIDTH, 1))


def pirate():
    """Wang et al., 2024."""

    def block(net, x, u, v):
        a, b, c = net.hidden
        return mix(net.alpha, c(mix(b(mix(a(x).tanh(), u, v)).tanh(), u, v)).tanh(), x)

    def forward(net, x):
        x = net.features(x)
        u, v = (encoder(x).tanh() for encoder in net.encoders)
        for part in net.blocks:
            x = part(x, u, v)
        return net.out(x)

    blocks = [
        Net(block, hidden=layers(WIDTH, 3), alpha=nn.Parameter(torch.zeros(()))) for _ in "ab"
    ]
    parts = {"features": fourier_features(), "encoders": layers(WIDTH, 2), "blocks": blocks}
    return Net(forward, **parts, out=nn.Linear(WIDTH, 1))


def siren(omega=5.0):
    """Sitzmann et al., 2020."""
    net = mlp(activation=lambda: Net(lambda _, z: torch.sin(omega * z)))
    for number, layer in enumerate(net[::2]):
        bound = math.sqrt(6 / WIDTH) / omega if number else 0.5
        nn.init.uniform_(layer.weight, -bound, bound)
    return net


def deeponet():
    """Lu et al., 2021. A point is two coordinates and 32 sensor values."""

    def forward(net, x):
        return (net.trunk(x[:, :2]).tanh() * net.branch(x[:, 2:])).sum(1, keepdim=True) + net.bias

    halves = {"trunk": mlp(2, 3, WIDTH), "branch": mlp(32, 3, WIDTH)}
    return Net(forward, **halves, bias=nn.Parameter(torch.zeros(1)))


def adaptive_tanh():
    """Jagtap et al., 2020."""
    return Net(lambda net, z: torch.tanh(net.slope * z), slope=nn.Parameter(torch.ones(())))


def weight_norm():
    net = mlp()
    for layer in net[:-1:2]:
        nn.utils.parametrizations.weight_norm(layer)
    return net


def chebyshev_kan():
    def layer(inputs, outputs):
        def forward(net, x):
            basis = [torch.ones_like(x), x.tanh()]
            for _ in range(2):
                basis.append(2 * basis[1] * basis[-1] - basis[-2])
            return torch.einsum("bid,iod->bo", torch.stack(basis, -1), net.coefficients)

        return Net(forward, coefficients=nn.Parameter(torch.randn(inputs, outputs, 4) / 4 / inputs))

    return nn.Sequential(*(layer(a, b) for a, b in pairwise([2, 32, 32, 32, 1])))


def multiscale():
    def forward(net, x):
        return torch.stack([net.inner(scale * x) for scale in (1, 4)]).sum(0)

    return Net(forward, inner=mlp())


# Those that the figures in docs/performance.md sum up, and others.
COMMON = {
    "mlp": mlp,
    "siren": siren,
    "fourier": lambda: nn.Sequential(fourier_features(), mlp(WIDTH)),
    "periodic": periodic,
    "modified": modified,
    "residual": residual,
    "pirate": pirate,
    "deeponet": deeponet,
    "transform": lambda: Net(lambda net, x: x[:, :1] * (1 - x[:, :1]) * net.inner(x), inner=mlp()),
    "adaptive": lambda: mlp(activation=adaptive_tanh),
    "weight_norm": weight_norm,
}
OTHERS = {
    "layer_norm": lambda: mlp(activation=lambda: nn.Sequential(nn.LayerNorm(WIDTH), nn.Tanh())),
    "gelu": lambda: mlp(activation=nn.GELU),
    "silu": lambda: mlp(activation=nn.SiLU),
    "mish": lambda: mlp(activation=nn.Mish),
    "elu": lambda: mlp(activation=nn.ELU),
    "relu": lambda: mlp(activation=nn.ReLU),
    "gaussian": lambda: mlp(activation=lambda: Net(lambda _, z: torch.exp(-(z**2)))),
    "chebyshev_kan": chebyshev_kan,
    "multiscale": multiscale,
}


def columns(name):
    return 34 if name == "deeponet" else 2
