# Fisher's equation on a ring; reference by a Fourier method.
# target: 1.5e-03
problem:
  domain: {t: [0, 2], x: [0, 2*pi]}
  equation: u_t = 0.3*u_xx + 2*u*(1 - u)
  conditions: [u = 0.3 + 0.25*cos(x) on t = 0, periodic in x]
stages:
  accuracy: 1.0e-03
