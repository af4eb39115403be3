# Random windows, with a model for each subject.
name: within
test_fraction: 0.3
