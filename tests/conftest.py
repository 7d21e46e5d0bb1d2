import os

import torch

# Tests run side by side, and so do their child processes.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
