base: darcy
set:
  steps: 1000
search:
  optimizer.lr: {log_uniform: [3e-4, 2e-2]}
  optimizer.rho: {uniform: [0.2, 1.0]}
samples: 16
tolerance: 1e-2
