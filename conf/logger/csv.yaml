# @package _global_
# A table of figures for each stage, in logs/STAGE/metrics.csv.
logger: csv
