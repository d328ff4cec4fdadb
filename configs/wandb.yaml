# A layer: log to Weights & Biases as well as TensorBoard.
tracking:
  wandb: true
  project: fexlit
