# Control with a different periodic cost for each coordinate; reference by the Cole-Hopf integral.
# target: 1e-3
problem:
  dim: 8
  domain: {t: [0, 1], x: [-inf, inf]}
  focus: {t: 0, x: 0.3}
  equation: u_t + lap(u)/2 - sum(grad(u)^2)/2 = 0
  conditions: [u = sum((1 + i/d)*cos(i*x/4)) on t = 1]
