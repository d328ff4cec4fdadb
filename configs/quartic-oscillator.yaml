# The paper's eigenproblem: the ground state of a quartic oscillator in 10 dimensions.
problem:
  dim: 10
  domain: {x: [-inf, inf]}
  define: {delta: 0.1}
  eigenvalue: gamma
  equation: -lap(u) + sum(x^2 + delta*x^4)*u = gamma*u
trainer:
  max_steps: 10
