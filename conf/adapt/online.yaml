# Each window is predicted, and then updates the weights, means and covariances.
method: online
prior_weight: 5.0
covariance_weight: 5000.0 # null, with min_confidence=0 and responsibilities=independent, is the paper
min_confidence: 0.9
forgetting: 0.0
responsibilities: filtered
