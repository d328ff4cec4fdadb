# A square with a parabolic temperature on its lid; reference by its series.
# target: 1.5e-03
problem:
  domain: {x: [0, 1], y: [0, 1]}
  equation: lap(u) = 0
  conditions: [u = 4*x*(1 - x)*y on boundary]
stages:
  accuracy: 1.0e-03
