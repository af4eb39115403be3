# @package _global_
# One MLflow run for all stages and folds. It needs the extra `trackers`.
# Without a tracking_uri, it goes to $MLFLOW_TRACKING_URI, or else to the folder mlruns.
logger:
  mlflow:
    _target_: lightning.pytorch.loggers.MLFlowLogger
    experiment_name: harhmm
