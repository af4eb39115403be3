# @package _global_
# Ponce et al., table 4.
defaults:
  - override /data: dsads
  - override /model: ahn

study: unknown_activities
model:
  projection:
    method: pca
    warp: false
  emission:
    algorithm: printed
