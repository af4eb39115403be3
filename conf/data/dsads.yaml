defaults:
  - override /features@_global_.features: per_channel

_target_: harhmm.data.datasets.dsads
path: null
