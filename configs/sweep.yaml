# A W&B sweep over the controller's settings, for `wandb sweep`; not a layer.
method: random
metric: {name: final/fits, goal: minimize}
command:
  - ${env}
  - fexlit
  - fit
  - --config=configs/wave.yaml
  - --config=configs/wandb.yaml
  - --trainer.max_steps=200
  - ${args}
parameters:
  seed_everything: {values: [0, 1, 2]}
  model.controller: {values: [mlp, recurrent]}
  model.score: {values: [rank, log]}
  model.batch_size: {values: [32, 64, 128]}
  model.learning_rate: {distribution: log_uniform_values, min: 0.001, max: 0.1}
  model.nu: {min: 0.05, max: 0.5}
