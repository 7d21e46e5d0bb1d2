problem:
  name: shock
  width: 18
  depth: 6
  fresh_points: 5000
  candidates: 5
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 260
dtype: float64
log_every: 2
checkpoint_every: 50
