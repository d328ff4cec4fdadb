# The four lowest modes of a square drum. Two of them share an eigenvalue.
problem:
  domain: {x: [0, 1], y: [0, 1]}
  eigenvalue: k
  modes: 4
  equation: -lap(u) = k u
  conditions: [u = 0 on boundary]
