"""Files in the form of neuraloperator's Darcy data, with made-up fields."""

import torch


def write_darcy_files(folder):
    generator = torch.Generator().manual_seed(0)
    for name, count, side in [("darcy_train_16.pt", 20, 16), ("darcy_test_32.pt", 4, 32)]:
        mask = torch.rand(count, side, side, generator=generator) < 0.5
        torch.save({"x": mask, "y": (mask.cumsum(1) * mask.cumsum(2)) / side**2}, folder / name)
    return folder
