# Random windows of all subjects.
name: pooled
test_fraction: 0.3
