# The data set's published test subjects; without those, every third subject.
name: holdout
test_subjects: null
