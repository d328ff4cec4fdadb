# The paper's linear conservation law, in 53 dimensions and time.
problem:
  dim: 53
  domain: {t: [0, 1], x: [-1, 1]}
  equation: pi*d/4*u_t - sum(grad(u)) = 0
  conditions:
    - u = sin(pi/4*sum(x)) on t = 0
  exact: sin(t + pi/4*sum(x))
