problem:
  name: allen-cahn
  width: 16
  depth: 5
  fresh_points: 2500
  candidates: 8
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 360
dtype: float64
log_every: 2
checkpoint_every: 50
