# The whole edge as constraints, and points that are kept while that pays.
problem:
  name: shock
  width: 18
  depth: 6
  fresh_points: 5000
  candidates: 8
  constraints: 400
  edge_points: 1
  edge_weight: 0
optimizer:
  name: sqp-gauss-newton
keep_points: true
steps: 400
dtype: float64
log_every: 2
validation:
  every: 25
checkpoint_every: 50
