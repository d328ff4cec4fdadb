# A layer: compare with the paper's ResNet and FEX-NN. Hours on a CPU; lower `iterations` to try it.
baselines:
  methods: [nn, fex_nn] # Add gp for genetic programming, which needs gplearn.
  iterations: 15000
