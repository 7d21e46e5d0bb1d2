"""neuraloperator's FNO, Darcy files, losses and Trainer, under conditions that follow the batch.

Each step makes the mean of every predicted field in its batch that of the true field.

    python examples/darcy_fno.py FOLDER
    torchrun --nproc-per-node 2 examples/darcy_fno.py FOLDER --fsdp

FOLDER holds darcy_train_16.pt and darcy_test_32.pt, which neuraloperator's DarcyDataset downloads.
"""

import argparse
import os

import torch
import torch.distributed as dist
from neuralop import H1Loss, LpLoss, Trainer
from neuralop.data.datasets import DarcyDataset
from neuralop.models import FNO, TFNO
from torch.distributed.fsdp import fully_shard
from torch.utils.data import DataLoader, Subset

import psqp_dist as psqp

BATCH = 16  # of all the ranks together

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder")
parser.add_argument("--epochs", type=int, default=10)
parser.add_argument("--fields", type=int, default=1000, help="to train on")
parser.add_argument("--width", type=int, default=16)
parser.add_argument("--factorized", action="store_true", help="a TFNO")
parser.add_argument("--fsdp", action="store_true", help="under torchrun")
args = parser.parse_args()

device = torch.device("cpu")
if torch.cuda.is_available():
    device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)))
    torch.cuda.set_device(device)
rank = int(os.environ.get("RANK", 0))
ranks = int(os.environ.get("WORLD_SIZE", 1))
if ranks > 1:
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")

data = DarcyDataset(args.folder, args.fields, [50], BATCH, [BATCH], 16, [32], download=False)
own = Subset(data.train_db, range(rank, len(data.train_db) // ranks * ranks, ranks))
train_loader = DataLoader(own, BATCH // ranks)
test_loaders = {32: DataLoader(data.test_dbs[32], BATCH)}

torch.manual_seed(0)
model = (TFNO if args.factorized else FNO)((8, 8), 1, 1, args.width, n_layers=2).to(device)
if args.fsdp:
    for layer in model.fno_blocks.convs:  # a group has one dtype, and the bias is real
        fully_shard(layer, ignored_params={layer.bias})
    fully_shard(model)


def mean_error(net, fields):
    x, y = fields
    return (net(x) - y).mean((1, 2, 3))


nothing = torch.empty(0)
means = psqp.PointConstraints(model, mean_error, (nothing, nothing), local=True)
# To correct each new batch in full would undo much of what the others have taught.
optimizer = psqp.SQPAdam(model.parameters(), means, 5e-3, rho=0.1, normal_step="full")


class FollowingTrainer(Trainer):
    def train_one_batch(self, idx, sample, training_loss):
        loss = super().train_one_batch(idx, sample, training_loss)
        means.points = sample["x"], sample["y"]  # which the data processor has normalized by now
        return loss


trainer = FollowingTrainer(
    model=model, n_epochs=args.epochs, device=device, data_processor=data.data_processor
)
metrics = trainer.train(
    train_loader,
    test_loaders,
    optimizer,
    torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, args.epochs),
    training_loss=H1Loss(d=2),
    eval_losses={"l2": LpLoss(d=2)},
)
violation = optimizer.restore(1e-5)  # for the last batch
if rank == 0:
    print(f"error {metrics['32_l2']:.4e}")
    print(f"arriving {optimizer.info.violation:.4e}")  # of that batch, before its step
    print(f"violation {violation:.4e}")
if ranks > 1:
    dist.destroy_process_group()
