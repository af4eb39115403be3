# @package _global_
# Three epochs of two batches in each stage.
trainer:
  max_epochs: 3
  limit_train_batches: 2
  limit_val_batches: 2
