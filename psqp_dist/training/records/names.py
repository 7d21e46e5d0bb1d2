"""What a run folder holds."""

CONFIG, SUMMARY = "config.yaml", "summary.json"
METRICS, VALIDATION, TENSORBOARD = "metrics.csv", "validation.csv", "tensorboard"
WEIGHTS, BEST, CHECKPOINTS = "weights.safetensors", "best.safetensors", "checkpoints"
CURVES, PREDICTION = "curves.png", "prediction.png"
PROBLEM_FILES, INIT = "problem_files", "init.safetensors"

# In the order of their removal: the config must outlast whatever could be resumed.
OWNED = (
    *(CHECKPOINTS, WEIGHTS, BEST, METRICS, VALIDATION, TENSORBOARD, CURVES, PREDICTION),
    *(CONFIG, PROBLEM_FILES, INIT),
)
