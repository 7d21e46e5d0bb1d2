# Re = 1,000 by way of 100 and 400, in one run.
problem:
  name: cavity.py
optimizer:
  name: sqp-gauss-newton
continuation:
  key: reynolds
  values: [100, 400]
  steps: 40
keep_points: true
steps: 240
dtype: float64
validation:
  every: 20
