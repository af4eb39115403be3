defaults:
  - override /features: basic

_target_: harhmm.data.datasets.wrist
path: null
