# The paper's nonlinear Schrodinger equation, in 48 dimensions.
problem:
  dim: 48
  domain: {x: [-1, 1]}
  define:
    V: -exp(2*mean(cos(x)))/9 + sum(sin(x)^2/d^2 - cos(x)/d)
    # The mean of exp(cos(s)/d) over [-1, 1], as its series in 1/d: m1, m2, ... are the means of
    # the powers of cos(s). It is good to 1e-11 from d = 6 on, and to round-off from d = 18.
    s: sin(1)
    c: cos(1)
    m1: s
    m2: (s*c + 1)/2
    m3: (s*c^2 + 2*m1)/3
    m4: (s*c^3 + 3*m2)/4
    m5: (s*c^4 + 4*m3)/5
    m6: (s*c^5 + 5*m4)/6
    m7: (s*c^6 + 6*m5)/7
    m8: (s*c^7 + 7*m6)/8
    m: 1 + m1/d + m2/(2*d^2) + m3/(6*d^3) + m4/(24*d^4) + m5/(120*d^5) + m6/(720*d^6) + m7/(5040*d^7) + m8/(40320*d^8)
  equation: -lap(u) + u^3 + V*u = 0
  conditions:
    - average(u) = m^d/3
  exact: exp(mean(cos(x)))/3
