# Three windows. The start has a kink, so its points follow the error.
problem:
  name: allen-cahn
  width: 16
  depth: 5
  fresh_points: 3000
  candidates: 12
  edge_points: 500
optimizer:
  name: sqp-gauss-newton
windows: 3
keep_points: true
steps: 840
dtype: float64
log_every: 2
validation:
  every: 70
checkpoint_every: 50
