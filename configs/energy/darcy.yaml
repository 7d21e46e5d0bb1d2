# As the recipe darcy, but the new fields' loss is their energy, which is far better conditioned.
problem:
  name: darcy
  network: unet
  batch: 0.05
  residual_weight: 0
  fresh_fields: 64
  fresh_loss: energy
  fresh_weight: 100
optimizer:
  name: sqp-soap
  lr: 6e-3
  rho: 0.05
  normal_step: full
schedule:
  warmup: 50
  decay: 0.9
steps: 2200
