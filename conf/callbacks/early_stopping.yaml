# Ends a stage of the first pass once the validation loss stops falling.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation_loss
  mode: min
  patience: 3
  min_delta: 0.0
