# @package _global_
# TensorBoard events for each stage, in logs/STAGE/. It needs the extra `trackers`.
logger: tensorboard
