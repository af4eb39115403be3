# @package _global_
# One Weights & Biases run for all stages and folds. It needs the extra `trackers`.
logger:
  wandb:
    _target_: lightning.pytorch.loggers.WandbLogger
    project: harhmm
    offline: false
