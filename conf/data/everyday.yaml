_target_: harhmm.data.datasets.everyday
path: null
without: []
