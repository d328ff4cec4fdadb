# Brinkman flow along a rectangular duct; reference by its series.
# target: 4.5e-03
problem:
  domain: {x: [-2, 2], y: [-1, 1]}
  equation: 9*u - lap(u) = 1
  conditions: [u = 0 on boundary]
stages:
  accuracy: 3.0e-03
