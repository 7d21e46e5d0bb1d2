problem:
  name: spring
  constraints: 3
  width: 2
  depth: 1
  scaled: false
  batch: 0.5
  fresh_points: 0
  residual_weight: 0.0001
optimizer:
  name: sqp-adam
  lr: 0.0001
  rho: 1.0
  h: 1.0
  normal_step: scaled
  beta: 0.9
  betas: null
  eps: null
  renew_every: 10
schedule:
  warmup: 0
  decay: 0.0
steps: 2
seed: 0
dtype: float32
device: auto
threads: null
engine: torch
deepspeed:
  stage: 0
checkpoint_every: 1000
log_every: 10
