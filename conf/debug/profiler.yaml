# @package _global_
# Writes where the time of each stage goes, to profiles/.
trainer:
  profiler: simple
