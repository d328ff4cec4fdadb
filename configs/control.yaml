# Stochastic control in 100 dimensions, which has no closed form (Han, Jentzen and E, 2018).
problem:
  dim: 100
  domain: {t: [0, 1], x: [-inf, inf]}
  focus: {t: 0, x: 0}
  equation: u_t + lap(u) - sum(grad(u)^2) = 0
  conditions:
    - u = log((1 + sum(x^2))/2) on t = 1
