# One small decision tree on the features as they are, each window by itself.
# Its limits follow the defaults of rpart, which Garcia-Ceja and Brena used.
emission:
  _target_: harhmm.emissions.Trees
  n_trees: 1
  min_leaf: 7
  min_gain: 0.01
projection:
  method: none
  warp: false
chain: false
em:
  epochs: 0
