format: 1
problem:
  domain:
    t:
    - 0
    - 2
  define:
    gamma: 3
    i: 2
    re: 1/2
    mod(a, b): a*b
    table: 1
  equation: I' = -mod(i, re)*k*I
  conditions:
  - I(0) = gamma*table
  parameters:
    k:
    - 0.5
    - 2
seed_everything: 2
model:
  batch_size: 64
  controller: auto
  learning_rate: 0.06
  epsilon: 0.05
  nu: 0.25
  entropy: 0.0
  score: rank
  prior: true
  precision: float64
  threads: 1
  operators:
    unary: null
    leaf: null
    binary:
    - +
    - '*'
    - /
    extra: []
    imports: []
    from_statement: true
  scorer:
    method: levenberg
    starts: 12
    attempts: 16
    adam_steps: 20
    adam_rate: 0.001
    bfgs_steps: 20
    max_free_weights: 1000
  functional:
    name: auto
    penalty: null
    interior_points: null
    boundary_points: null
pool:
  capacity: 10
stages:
  trees: null
  steps: null
  rounds: null
  tolerance: null
  early_stop: true
  accuracy: null
finetune:
  method: levenberg
  iterations: null
  learning_rate: 0.01
  tidy: true
  proof_seconds: 8.0
  alternations: 0
results:
  report: false
baselines:
  methods: null
  iterations: 15000
  learning_rate: 0.001
  interior_points: null
  boundary_points: null
  input_map: null
  output_map: null
  population: 1000
  generations: 20
tracking:
  tensorboard: true
  wandb: false
  project: fexlit
  entity: null
  offline: false
checkpoint:
  every_seconds: 5.0
trainer:
  accelerator: auto
  strategy: auto
  devices: 1
  num_nodes: 1
  precision: null
  logger: null
  callbacks: null
  fast_dev_run: false
  max_epochs: -1
  min_epochs: null
  max_steps: -1
  min_steps: null
  max_time: '{''milliseconds'': 600000}'
  limit_train_batches: null
  limit_val_batches: null
  limit_test_batches: null
  limit_predict_batches: null
  overfit_batches: 0.0
  val_check_interval: null
  check_val_every_n_epoch: 1
  num_sanity_val_steps: null
  log_every_n_steps: null
  enable_checkpointing: false
  enable_progress_bar: null
  enable_model_summary: false
  accumulate_grad_batches: 1
  gradient_clip_val: null
  gradient_clip_algorithm: null
  deterministic: null
  benchmark: null
  inference_mode: true
  use_distributed_sampler: false
  profiler: null
  detect_anomaly: false
  barebones: false
  plugins: null
  sync_batchnorm: false
  reload_dataloaders_every_n_epochs: 0
  default_root_dir: checkpoints
  enable_autolog_hparams: false
  model_registry: null
