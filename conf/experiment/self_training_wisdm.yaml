# @package _global_
# Garcia-Ceja and Brena's case without labels.
defaults:
  - override /data: wisdm
  - override /model: tree
  - override /protocol: loso
  - override /adapt: self_training

model:
  validation: 0
