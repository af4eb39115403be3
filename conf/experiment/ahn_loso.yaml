# @package _global_
# Ponce et al.'s protocol 'loso' on DSADS.
defaults:
  - override /data: dsads
  - override /model: ahn
  - override /protocol: loso
