# The potential in a coaxial cable: a disc with a hole, in metres and volts.
problem:
  domain: {x: [-0.004, 0.004], y: [-0.004, 0.004]}
  shape: ball
  holes: [{center: [0, 0], radius: 0.001}]
  equation: lap(u) = 0
  conditions:
    - u = 0 on boundary
    - u = 12 on holes
