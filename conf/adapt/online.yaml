# Each window is predicted, and then updates the weights, means and covariances.
method: online
prior_weight: 50.0
min_confidence: 0.9
forgetting: 0.0
responsibilities: filtered
