"""The workers of a trial see each other's GPUs."""

import os
from unittest import mock

import pytest

from psqp_dist.studies.gpus import Seat, share_gpus

SEATS = [Seat("a", "5"), Seat("b", "0"), Seat("a", "2")]


@pytest.mark.parametrize("variable", ["CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"])
@pytest.mark.parametrize(("rank", "seen", "index"), [(0, "5,2", 0), (1, "0", 0), (2, "5,2", 1)])
def test_a_worker_sees_the_trials_gpus_on_its_node_and_takes_its_own(variable, rank, seen, index):
    with mock.patch.dict(os.environ, {variable: SEATS[rank].gpu}, clear=True):
        share_gpus(SEATS, rank)
        local = {"LOCAL_RANK": str(index), "LOCAL_WORLD_SIZE": str(len(seen.split(",")))}
        assert dict(os.environ) == {variable: seen, **local}


@pytest.mark.parametrize("seats", [SEATS, [Seat("a", "")] * 3])
def test_another_kind_of_device_or_none_stays_as_ray_chose(seats):
    with mock.patch.dict(os.environ, clear=True):
        share_gpus(seats, 2)
        assert dict(os.environ) == {"LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "1"}
