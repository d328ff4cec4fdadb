# A pendulum with a wide swing, which has no elementary solution.
problem:
  domain: {t: [0, 4]}
  equation: u_tt + sin(u) = 0
  conditions:
    - u = 2 on t = 0
    - u_t = 0 on t = 0
trainer:
  max_steps: 100
