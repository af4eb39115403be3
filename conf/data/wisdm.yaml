_target_: harhmm.data.datasets.wisdm
path: null
