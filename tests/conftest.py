import gc
import os
import sys
from contextlib import ExitStack, suppress
from unittest import mock

import pytest
import torch

from tests.startup.sitecustomize import GC_THRESHOLDS

gc.set_threshold(*GC_THRESHOLDS)

# Tests run side by side, and so do their child processes.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

# With more processes than cores, gloo's socket thread preempts the holder of a lock and then spins
# on it for a time slice. Under this policy, which children inherit, a waking thread waits its turn.
with suppress(AttributeError, OSError):
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

# For torchrun, ray and ninja, when the environment has not been activated.
os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
os.environ["WANDB_MODE"] = "disabled"  # neuraloperator imports it
os.environ["HF_HUB_OFFLINE"] = "1"
os.environ["DDE_BACKEND"] = "pytorch"


@pytest.fixture(autouse=True)
def _own_environment():
    """DeepSpeed and Accelerate leave variables behind, which later child processes would read."""
    with mock.patch.dict(os.environ):
        yield


SLOW = ("parallel", "loops", "test_ray.py")  # these start several processes
# A long file that began last would keep one core busy and the others idle.
LONGEST = ("test_ray.py", "test_step.py", "test_trainer.py", "test_gpu.py", "test_train.py")
LONGEST += ("test_bounds.py", "test_capturable.py", "test_fsdp.py", "test_gauss_newton.py")
LONGEST += ("test_docs.py", "test_failures.py", "test_releases.py", "test_deepspeed.py")
LONGEST += ("test_examples.py", "test_checkpoints.py", "test_solve.py", "test_package.py")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: (*LONGEST, item.path.name).index(item.path.name))
    for item in items:
        if item.path.name in SLOW or item.path.parent.name in SLOW:
            item.add_marker("slow")


def pytest_collection_finish():
    gc.freeze()  # later collections pass over what has been imported


@pytest.fixture
def set_sizes():
    """Call it to have other values in `sizes` for the rest of the test."""
    from tests.support import with_sizes

    with ExitStack() as stack:
        yield lambda **values: stack.enter_context(with_sizes(**values))


@pytest.fixture
def short_stacks(monkeypatch):
    """Anomaly detection and `make_fx` read the stack at every operation, and pytest's is deep."""
    monkeypatch.setattr(sys, "tracebacklimit", 2, raising=False)


@pytest.fixture
def debug_mode(short_stacks):
    yield "--debug"
    torch.use_deterministic_algorithms(False)
    torch.autograd.set_detect_anomaly(False)
