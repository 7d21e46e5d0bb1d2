# The paper's mini-batch settings, with its larger rate.
problem:
  name: burgers
  constraints: 10
  batch: 0.2
  residual_weight: 1e-3
  boundary_weight: 1e-3
optimizer:
  name: sqp-adam
  lr: 1e-3
  rho: 1.0
steps: 50000
