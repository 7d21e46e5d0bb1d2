problem:
  name: poisson.py
  width: 16
  depth: 3
  constraints: 24
optimizer:
  name: sqp-gauss-newton
dtype: float64
