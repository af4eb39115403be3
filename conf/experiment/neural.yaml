# @package _global_
# A network trained through the chain. model.chain=false is the same network alone.
defaults:
  - override /data: hapt
  - override /features: inertial
  - override /model: hmm_neural
