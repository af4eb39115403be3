# Keeps the best epoch of each stage of the first pass, in checkpoints/STAGE/.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: validation_error
  mode: min
  save_top_k: 1
