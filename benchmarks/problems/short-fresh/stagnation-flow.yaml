# Hiemenz's stagnation-point flow, with points up to x = 8; reference by SciPy's solve_bvp.
# target: 1.5e-04
problem:
  domain: {x: [0, inf]}
  equation: u_xxx + u*u_xx + 1 - u_x^2 = 0
  conditions: [u = 0 on x = 0, u_x = 0 on x = 0, u_x = 1 on x = inf]
stages:
  accuracy: 1.0e-04
