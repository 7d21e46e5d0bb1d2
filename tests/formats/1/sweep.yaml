base: sqp-adam/config.yaml
set: {checkpoint_every: 0}
search:
  optimizer.lr: [1e-2, 1e-3]
rungs: 0
tolerance: 1e3
