problem:
  name: spring
  constraints: 2
  width: 4
  depth: 2
  scaled: true
  batch: 0.5
  fresh_points: 64
  residual_weight: 0.0001
optimizer:
  name: sqp-adam
  lr: 0.003
  rho: 1.0
  h: 1.0
  normal_step: full
  beta: 0.9
  betas: null
  eps: null
  renew_every: 10
schedule:
  warmup: 50
  decay: 0.0
steps: 24
seed: 0
dtype: float64
device: auto
threads: 1
engine: torch
deepspeed:
  stage: 0
checkpoint_every: 1000
log_every: 10
