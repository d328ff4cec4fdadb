# A complex unknown: a moving soliton of the nonlinear Schrodinger equation.
problem:
  domain: {t: [0, 4], x: [-inf, inf]}
  equation: i psi_t + psi_xx/2 + abs(psi)^2 psi = 0
  conditions:
    - psi = sech(x) exp(i x/2) on t = 0
