# @package _global_
# Ponce et al.'s algorithm 1 as printed, after PCA by Kaiser's rule.
defaults:
  - override /data: dsads
  - override /model: ahn
  - override /protocol: pooled

model:
  projection:
    method: pca
    warp: false
  emission:
    algorithm: printed
  mmie:
    epochs: 0
  validation: 0
