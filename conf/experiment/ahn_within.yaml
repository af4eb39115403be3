# @package _global_
# Ponce et al.'s protocol 'within' on DSADS.
defaults:
  - override /data: dsads
  - override /model: ahn
  - override /protocol: within
