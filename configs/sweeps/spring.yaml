base: spring
set:
  steps: 2000
search:
  optimizer.lr: [3e-3, 1e-2, 1e-3, 3e-4]
  optimizer.rho: [1.0, 0.3, 0.1]
tolerance: 1e-6
