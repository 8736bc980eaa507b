seed_everything: 0
model:
  width: 16
  learning_rate: 0.01
data:
  batch_size: 32
trainer:
  max_epochs: 8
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
        name: kernel
        layer: head
        loss: KernelLogistic
        loss_args: { ridge: 1.0e-4 }
        trace_args: { integrator: ode }
        select: aic
        figure_dir: outputs/demo
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: graph
        layer: head
        loss: GaussianGraphical
        loss_args: { standardize: true }
        trace_args: { lambda_min_ratio: 0.05, integrator: ode }
        select: 30
        figure_dir: outputs/demo
