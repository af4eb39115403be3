_target_: harhmm.data.datasets.chest
path: null
