# A layer: the recipe of the paper (Liang and Yang), for any problem.
model:
  batch_size: 10
  controller: mlp
  learning_rate: 0.002
  epsilon: 0.1
  nu: 0.5 # The paper leaves this open; its authors' code uses 0.5.
  entropy: 0.0
  score: paper
  prior: false
  precision: float32
  operators:
    unary: [zero, one, id, square, cube, quartic, exp, sin, cos]
    leaf: [zero, one, id, square, cube, quartic, exp, sin, cos]
    binary: ["+", "-", "*"]
    from_statement: false
  scorer:
    method: adam_bfgs
    attempts: 0
    adam_steps: 20
    adam_rate: 0.001
    bfgs_steps: 20
  # 5,000 + 1,000 points and a penalty of 100; docs/method.md gives the other kinds of problem.
  functional:
    name: paper
pool:
  capacity: 10
stages:
  trees: [3]
  steps: 1000
  rounds: 1
  early_stop: false
finetune:
  method: adam
  iterations: 20000
  learning_rate: 0.01
  tidy: false
