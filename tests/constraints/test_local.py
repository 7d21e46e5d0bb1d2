"""`local=True` in one process, and points that change at every step."""

import copy

import pytest
import torch

import psqp_dist as psqp
from tests.support import assert_same_weights, mlp, points, take_steps, value_residual


def error(net, x):
    return net(x) - x[:, :1].sin()


@pytest.mark.parametrize("capturable", [False, True])
def test_one_process_takes_the_same_steps_with_local_points(capturable):
    models = mlp(), mlp()
    for model, local in zip(models, (True, False), strict=True):
        edge = psqp.PointConstraints(model, value_residual, points(3), local=local)
        optimizer = psqp.SQPAdam(model.parameters(), edge, capturable=capturable and local)
        for seed in range(3):
            edge.points = points(3, seed=seed)
            take_steps(model, optimizer, 1)
    assert_same_weights(*models)


def test_gauss_newton_meets_each_batchs_conditions_as_their_number_changes():
    model = mlp()
    edge = psqp.PointConstraints(model, error, points(1), local=True)
    cap = psqp.PointConstraints(model, error, points(1), local=True)
    optimizer = psqp.SQPGaussNewton(model.parameters(), [psqp.Bounded(cap, upper=0.05), edge])
    for step in range(16):
        edge.points = points([3, 5, 0, 4][step % 4], seed=step) / 4
        cap.points = points([300, 5, 0][step % 3], seed=20 + step) / 4
        optimizer.step(psqp.Residuals(model, error, points(100, seed=40 + step) / 4))
        assert len(optimizer.info.multipliers) == len(cap.points) + len(edge.points)
        if step >= 10:
            assert (edge().abs() <= 1e-12).all()
            assert (cap() <= 0.05 + 1e-12).all()


def test_constraints_that_were_pickled_without_the_flag_are_shared():
    edge = psqp.PointConstraints(mlp(), value_residual, points(3))
    del edge.local
    assert copy.deepcopy(edge).local is False


def test_the_flag_is_a_boolean():
    with pytest.raises(TypeError, match="local must be True or False, not 'yes'"):
        psqp.PointConstraints(mlp(), value_residual, torch.zeros(1, 2), local="yes")
