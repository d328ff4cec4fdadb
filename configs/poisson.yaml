# The paper's Poisson equation, in 50 dimensions.
problem:
  dim: 50
  domain: {x: [-1, 1]}
  equation: -lap(u) = -d
  conditions:
    - u = sum(x^2)/2 on boundary
  exact: sum(x^2)/2
