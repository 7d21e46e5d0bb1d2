# The paper's mini-batch settings, with its larger rate.
problem:
  name: chemistry
  constraints: 10
  batch: 0.2
  residual_weight: 1e-2
  balance_weight: 1e-2
optimizer:
  name: sqp-adam
  lr: 5e-4
  rho: 0.5
steps: 100000
