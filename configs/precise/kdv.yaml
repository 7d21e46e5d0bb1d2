problem:
  name: kdv
  width: 26
  depth: 4
  fresh_points: 2500
  edge_points: 200
  edge_weight: 30
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 300
dtype: float64
log_every: 2
checkpoint_every: 50
