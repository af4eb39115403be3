# @package _global_
# Whole raw recordings of twelve activities.
defaults:
  - override /data: hapt
  - override /model: hmm_mmie
