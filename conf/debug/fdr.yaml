# @package _global_
# One batch of each stage and one test recording. Nothing is written.
trainer:
  fast_dev_run: true
