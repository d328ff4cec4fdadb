# The Poisson-Boltzmann potential round a sphere, with points up to r = 9; reference by SciPy's solve_bvp.
# target: 1.5e-03
problem:
  domain: {r: [1, inf]}
  equation: u_rr + 2*u_r/r = sinh(u)
  conditions: [u = 3 on r = 1, u = 0 on r = inf]
stages:
  accuracy: 1.0e-03
