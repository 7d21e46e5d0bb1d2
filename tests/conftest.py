import os
import sys
from unittest import mock

import pytest
import torch

# Tests run side by side, and so do their child processes.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

# For torchrun, ray and ninja, when the environment has not been activated.
os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
os.environ["WANDB_MODE"] = "disabled"  # neuraloperator imports it
os.environ["HF_HUB_OFFLINE"] = "1"


@pytest.fixture(autouse=True)
def _own_environment():
    """DeepSpeed and Accelerate leave variables behind, which later child processes would read."""
    with mock.patch.dict(os.environ):
        yield


SLOW = ("distributed", "loops", "test_ray.py")  # these start several processes


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.name in SLOW or item.path.parent.name in SLOW:
            item.add_marker("slow")


@pytest.fixture
def debug_mode():
    yield "--debug"
    torch.use_deterministic_algorithms(False)
    torch.autograd.set_detect_anomaly(False)
