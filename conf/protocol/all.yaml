# No test set: the model to deploy.
name: all
