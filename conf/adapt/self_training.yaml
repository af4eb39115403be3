# community, on windows that a random forest has labelled.
defaults:
  - community
  - _self_

method: self_training
fraction: 0.8
