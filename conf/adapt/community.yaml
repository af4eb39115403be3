# A few labelled windows pick similar ones from other wearers. drop_missing=true is the paper's PM-2.
method: community
fraction: 0.1
decay: 0.5
least_weight: 0.01
max_clusters: 5
drop_missing: false
