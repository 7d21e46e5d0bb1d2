problem:
  name: darcy
  network: unet
  batch: 0.05
  residual_weight: 0
  fresh_fields: 64
optimizer:
  name: sqp-soap
  lr: 6e-3
  normal_step: full
schedule:
  warmup: 50
  decay: 0.9
steps: 1500
