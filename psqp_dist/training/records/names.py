"""What a run folder holds."""

from psqp_dist.problems.problem_files import COPIES
from psqp_dist.training.disk.claims import FolderKind

CONFIG = "config.yaml"
SUMMARY = "summary.json"
METRICS = "metrics.csv"
VALIDATION = "validation.csv"
TENSORBOARD = "tensorboard"
WEIGHTS = "weights.safetensors"
BEST = "best.safetensors"
CHECKPOINTS = "checkpoints"
CURVES = "curves.png"
PREDICTION = "prediction.png"
PROBLEM_FILES = COPIES
INIT = "init.safetensors"

_OUTPUTS = (CHECKPOINTS, WEIGHTS, BEST, METRICS, VALIDATION, TENSORBOARD, CURVES, PREDICTION)
_INPUTS = (CONFIG, PROBLEM_FILES, INIT)

RUN_FOLDER = FolderKind(
    "run",
    last=SUMMARY,
    owned=_OUTPUTS + _INPUTS,  # removed in this order, so the config outlasts all that could resume
    signs=(CONFIG, f"{CHECKPOINTS}/step-*/checksums.json"),
)
