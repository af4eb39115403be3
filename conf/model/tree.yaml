# One small decision tree on the features as they are, each window by itself.
emission:
  _target_: harhmm.emissions.Trees
  n_trees: 1
  min_leaf: 1
  min_gain: 0.005
projection:
  method: none
  warp: false
chain: false
em:
  epochs: 0
