defaults:
  - override /features@_global_.features: basic

_target_: harhmm.data.datasets.wrist
path: null
