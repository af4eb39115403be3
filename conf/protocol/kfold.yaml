# Subjects, sorted and dealt round robin.
name: kfold
folds: 6
