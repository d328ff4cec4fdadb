# Ground state of a ring of unequal springs.
# target: 1e-6
# reference eigenvalue: 53.7752521226
problem:
  dim: 30
  domain: {x: [-inf, inf]}
  eigenvalue: E
  equation: -lap(u) + (sum((1 + i/d)*x^2) + sum((1 + 0.5*sin(i^2))*(shift(x, 1) - x)^2))*u = E*u
