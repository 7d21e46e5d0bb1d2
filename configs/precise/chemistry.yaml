problem:
  name: chemistry
  scaled: true
  width: 16
  depth: 5
  batch: 0.05
  fresh_points: 200
  residual_weight: 2e-5
  balance_weight: 2e-5
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 320
dtype: float64
log_every: 2
checkpoint_every: 50
