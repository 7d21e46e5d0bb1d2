problem:
  name: spring
  scaled: true
  fresh_points: 200
optimizer:
  name: sqp-gauss-newton
schedule:
  decay: 0.2
steps: 160
dtype: float64
log_every: 2
checkpoint_every: 50
threads: 1 # the tensors are too small to share
