# A damped pendulum from a large angle; reference by an eighth-order Runge-Kutta method.
# target: 1.5e-03
problem:
  domain: {t: [0, 8]}
  equation: u'' + 0.4*u' + sin(u) = 0
  conditions: ["u(0) = 2.5", "u'(0) = 0"]
stages:
  accuracy: 1.0e-03
