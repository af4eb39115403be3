_target_: harhmm.data.datasets.watch
path: null
