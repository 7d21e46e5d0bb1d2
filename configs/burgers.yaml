problem:
  name: burgers
  scaled: true
  batch: 0.03
  fresh_points: 512
  residual_weight: 5e-3
optimizer:
  name: sqp-soap
  lr: 8e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.9
steps: 10000
