# The ground state of the harmonic oscillator in 10 dimensions.
problem:
  dim: 10
  domain: {x: [-inf, inf]}
  eigenvalue: gamma
  equation: -lap(u) + sum(x^2)*u = gamma*u
  exact: exp(-sum(x^2)/2)
