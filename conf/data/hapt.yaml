_target_: harhmm.data.datasets.hapt
path: null
test_subjects: [2, 4, 9, 10, 12, 13, 18, 20, 24]
