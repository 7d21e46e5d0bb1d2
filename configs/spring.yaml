problem:
  name: spring
  scaled: true
  fresh_points: 64
optimizer:
  name: sqp-soap
  lr: 1e-2
  normal_step: full
schedule:
  warmup: 50
  decay: 0.9
steps: 4000
dtype: float64
threads: 1 # the tensors are too small to share
