# A plane wave whose direction is turned by a drift round a ring; reference by matrix exponentials.
# target: 1e-4
problem:
  dim: 12
  domain: {t: [0, 1], x: [-inf, inf]}
  focus: {t: 0, x: 0.5}
  equation: u_t + lap(u)/2 + dot(shift(x, 1) - x, grad(u)) = 0
  conditions: [u = cos(sum(cos(i)*x)/3) on t = 1]
