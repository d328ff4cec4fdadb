# Flow starting up in a pipe; reference by its series.
# target: 1.5e-03
problem:
  domain: {t: [0, 0.5], r: [0, 1]}
  equation: u_t = 4 + u_rr + u_r/r
  conditions: [u = 0 on t = 0, u_r = 0 on r = 0, u = 0 on r = 1]
stages:
  accuracy: 1.0e-03
