# The Lane-Emden equation of index 3; reference by an eighth-order Runge-Kutta method.
# target: 1.5e-04
problem:
  domain: {x: [0, 6]}
  equation: u'' + 2*u'/x + u^3 = 0
  conditions: ["u(0) = 1", "u'(0) = 0"]
stages:
  accuracy: 1.0e-04
