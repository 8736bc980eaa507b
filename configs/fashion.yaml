seed_everything: 0
model:
  width: 512
  learning_rate: 0.001
data:
  rows: 20000 # up to 60000; give the images' folder with --data.folder
  batch_size: 128
trainer:
  max_epochs: 4
  default_root_dir: outputs/fashion
  logger:
    class_path: lightning.pytorch.loggers.CSVLogger
    init_args: { save_dir: outputs/fashion }
  enable_checkpointing: false
  enable_model_summary: false
  callbacks:
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: head
        layer: head
        penalty: { class_path: torchpath.Lasso }
        loss_args: { standardize: true }
        select: 50 # weights, since the penalty is the lasso
        sparsify: true
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: kernel
        layer: head
        loss: KernelLogistic
        select: 20
        sparsify: true
        every_n_steps: 100000 # so, only at the end
    - class_path: torchpath.lightning.PathCallback
      init_args:
        name: graph
        layer: head
        loss: GaussianGraphical
        loss_args: { standardize: true }
        select: 100
