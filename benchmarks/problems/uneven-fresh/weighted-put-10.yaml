# An American put on a weighted geometric mean; reference by a binomial tree.
# target: 1e-3
# reference accuracy: 1e-4
problem:
  dim: 10
  domain: {t: [0, 1], x: [0, inf]}
  focus: {t: 0, x: 1}
  define: {sigma: 0.2 + 0.02*i, payoff: "max(1 - exp(sum(2*i/(d*(d + 1))*log(x))), 0)"}
  equation: max(u_t + 0.04*dot(x, grad(u)) + sum(sigma^2*x^2*u_xx)/2 - 0.04*u, payoff - u) = 0
  conditions: [u = payoff on t = 1]
