# The density of an Ornstein-Uhlenbeck process with unequal rates; reference in closed form.
# target: 1e-4
problem:
  dim: 15
  domain: {t: [0, 0.5], x: [-inf, inf]}
  focus: {t: 0.5, x: 0}
  define: {rate: 0.5 + i/d, noise: 1 + 0.5*sin(i)}
  equation: u_t = sum(noise*u_xx)/2 + dot(rate*x, grad(u)) + sum(rate)*u
  conditions: ["u = exp(-sum(x^2)/2) on t = 0"]
