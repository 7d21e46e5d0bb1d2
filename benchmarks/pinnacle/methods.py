"""The network of every case, and the ways to train it."""

import time

import deepxde as dde

_FIRST_LAYER = 32  # sines
_LATER_LAYERS = [20, 20, 20]  # tanh
_ADAM_RATE = 1e-3
_ADAM_SHARE = 0.5  # of the time


def model_for(case):
    """One rule for all: a layer of sines, and then three of tanh."""
    inputs = case.data.geom.dim + bool(case.features)
    sizes = [inputs, _FIRST_LAYER, *_LATER_LAYERS, case.outputs]
    net = dde.nn.FNN(sizes, ["sin", *["tanh"] * (len(sizes) - 2)], "Glorot normal")
    if case.features:
        net.apply_feature_transform(case.features)
    return dde.Model(case.data, net)


def by_solve(model, case, seconds):
    from psqp_dist.deepxde import solve

    solve(model, seconds=seconds, **case.options)


class Deadline(dde.callbacks.Callback):
    """Stops the training at a processor time."""

    def __init__(self, end):
        super().__init__()
        self.end = end

    def on_epoch_end(self):
        self.model.stop_training = time.process_time() > self.end


def by_deepxde(model, case, seconds):
    """Adam and then L-BFGS, as in DeepXDE's own examples."""
    start = time.process_time()
    model.compile("adam", lr=_ADAM_RATE, verbose=0)
    halfway = Deadline(start + _ADAM_SHARE * seconds)
    model.train(10**8, display_every=10**8, callbacks=[halfway], verbose=0)
    dde.optimizers.set_LBFGS_options(maxiter=10**8, gtol=0)
    dde.optimizers.LBFGS_options.update(iter_per_step=50, fun_per_step=100)
    model.compile("L-BFGS", verbose=0)
    model.train(callbacks=[Deadline(start + seconds)], verbose=0)
