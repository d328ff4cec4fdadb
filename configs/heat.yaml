# Heat in a rod with cold ends.
problem:
  domain: {t: [0, 1], x: [0, 1]}
  equation: u_t = 0.4*u_xx
  conditions:
    - u = 0 on boundary
    - u = sin(pi*x) on t = 0
