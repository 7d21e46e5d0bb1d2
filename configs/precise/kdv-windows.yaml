# Four windows, each with the whole of its start as constraints.
problem:
  name: kdv
  width: 20
  depth: 4
  fresh_points: 2700
  constraints: 300
  edge_points: 1
  edge_weight: 0
optimizer:
  name: sqp-gauss-newton
windows: 4
keep_points: true
steps: 680
dtype: float64
log_every: 2
validation:
  every: 85
checkpoint_every: 50
