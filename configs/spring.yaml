problem:
  name: spring
  scaled: true
  fresh_points: 64
optimizer:
  name: sqp-soap
  lr: 3e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.5
steps: 3000
dtype: float64
