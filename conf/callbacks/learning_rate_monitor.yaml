# Logs the learning rate of each gradient stage.
learning_rate_monitor:
  _target_: lightning.pytorch.callbacks.LearningRateMonitor
