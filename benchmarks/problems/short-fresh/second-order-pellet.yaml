# A catalyst slab with a second-order reaction; reference by SciPy's solve_bvp.
# target: 1.5e-04
problem:
  domain: {x: [0, 1]}
  equation: u'' = 40*u^2/(1 + u)
  conditions: ["u'(0) = 0", "u(1) = 1"]
stages:
  accuracy: 1.0e-04
