# @package _global_
# Ponce et al.'s protocol 'pooled' on DSADS.
defaults:
  - override /data: dsads
  - override /model: ahn
  - override /protocol: pooled
