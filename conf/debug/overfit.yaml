# @package _global_
# Trains each stage on one batch, to see that the loss can fall.
trainer:
  overfit_batches: 1
