problem:
  name: chemistry
  scaled: true
  batch: 0.05
  fresh_points: 256
  residual_weight: 1e-4
  balance_weight: 1e-4
optimizer:
  name: sqp-soap
  lr: 3e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.5
steps: 3000

