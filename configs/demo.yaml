seed_everything: 0
model:
  width: 128
  learning_rate: 0.005
data:
  batch_size: 32
trainer:
  max_epochs: 13
  default_root_dir: outputs/demo
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: { save_dir: outputs/demo }
  enable_checkpointing: false
  enable_model_summary: false
  enable_progress_bar: false
  log_every_n_steps: 10
  callbacks:
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: head
        layer: head
        penalty: { class_path: torchpath.Lasso }
        loss_args: { standardize: true }
        select: 30 # weights, since the penalty is the lasso
        sparsify: true
        every_n_epochs: 4
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: graph
        layer: head
        loss: GaussianGraphical
        loss_args: { standardize: true }
        select: 60
        every_n_epochs: 4
