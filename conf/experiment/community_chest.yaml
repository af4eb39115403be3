# @package _global_
# Garcia-Ceja and Brena, table 3: 1% to 30% of the wearer's windows are labelled.
defaults:
  - override /data: chest
  - override /features: basic
  - override /model: tree
  - override /protocol: loso
  - override /adapt: community

model:
  validation: 0
adapt:
  curves:
    fraction: [0.01, 0.02, 0.03, 0.04, 0.05, 0.06, 0.07, 0.08, 0.09, 0.10, 0.11, 0.12, 0.13, 0.14, 0.15,
      0.16, 0.17, 0.18, 0.19, 0.20, 0.21, 0.22, 0.23, 0.24, 0.25, 0.26, 0.27, 0.28, 0.29, 0.30]
