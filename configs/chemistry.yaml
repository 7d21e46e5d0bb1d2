problem:
  name: chemistry
  scaled: true
  batch: 0.05
  fresh_points: 128
  residual_weight: 2e-5
  balance_weight: 2e-5
optimizer:
  name: sqp-soap
  lr: 5e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.9
steps: 16000
