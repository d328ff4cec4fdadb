# A body cooled by radiation and convection; reference by an eighth-order Runge-Kutta method.
# target: 1.5e-04
problem:
  domain: {t: [0, 3]}
  equation: u' = -u - 2*u^4 + 0.3
  conditions: ["u(0) = 1.5"]
stages:
  accuracy: 1.0e-04
