problem:
  name: burgers
  scaled: true
  width: 16
  depth: 5
  batch: 0.12
  fresh_points: 600
  residual_weight: 1e-4
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 160
dtype: float64
log_every: 2
checkpoint_every: 50
