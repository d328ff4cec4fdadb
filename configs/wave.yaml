# A string with two modes, found by adding a term to the first.
problem:
  domain: {t: [0, 1], x: [0, 1]}
  equation: u_tt = u_xx
  conditions:
    - u = 0 on boundary
    - u = sin(pi*x) + 0.3*sin(3*pi*x) on t = 0
    - u_t = 0 on t = 0
