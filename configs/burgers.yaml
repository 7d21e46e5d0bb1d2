problem:
  name: burgers
  scaled: true
  batch: 0.05
  fresh_points: 512
optimizer:
  name: sqp-soap
  lr: 3e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.5
steps: 3000

