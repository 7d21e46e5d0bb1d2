# The paper's mini-batch settings, with its larger rate.
problem:
  name: spring
  constraints: 3
  batch: 0.5
  residual_weight: 1e-4
optimizer:
  name: sqp-adam
  lr: 5e-4
  rho: 1.0
steps: 60000
