defaults:
  - override /features: basic

_target_: harhmm.data.datasets.chest
path: null
