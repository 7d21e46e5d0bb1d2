# The paper's mini-batch settings, with its larger rate.
problem:
  name: darcy
  constraints: 50
  batch: 0.2
  residual_weight: 1e-3
  boundary_weight: 1e-3
optimizer:
  name: sqp-adam
  lr: 5e-3
  rho: 0.5
steps: 5000
