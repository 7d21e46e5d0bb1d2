# precise/shock on a smaller network, for runs of under a minute.
problem:
  name: shock
  width: 12
  depth: 6
  fresh_points: 2000
  edge_points: 200
  candidates: 8
optimizer:
  name: sqp-gauss-newton
dtype: float64
