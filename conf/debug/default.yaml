# @package _global_
# One epoch of each stage on the CPU, with a check for NaN in every gradient.
trainer:
  accelerator: cpu
  devices: 1
  max_epochs: 1
  detect_anomaly: true
