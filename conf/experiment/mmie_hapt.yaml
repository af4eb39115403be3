# @package _global_
# Whole raw recordings of twelve activities.
defaults:
  - override /data: hapt
  - override /features: inertial
  - override /model: hmm_paper
