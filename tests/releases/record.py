"""`python -m tests.releases.record FOLDER` stores the seeded runs of whichever release it imports.

Under torchrun it stores those of several ranks.
"""

import os
import sys
from pathlib import Path

import torch
import torch.distributed as dist

from tests.releases.runs import RUNS, STORED, halfway, outcome

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    if "RANK" in os.environ:
        dist.init_process_group("gloo")
    outcomes = {", ".join(run): outcome(*run) for run in RUNS}
    stored = {", ".join(run): halfway(*run) for run in STORED}
    if not dist.is_initialized():
        torch.save(outcomes, folder / "runs.pt")
        torch.save(stored, folder / "optimizers.pt")
    else:
        torch.save(stored, folder / f"optimizers-rank-{dist.get_rank()}.pt")
        if dist.get_rank() == 0:
            torch.save(outcomes, folder / "runs-on-two-ranks.pt")
        dist.barrier()
