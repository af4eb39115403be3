# @package _global_
# Wang et al., figures 4 to 6: W-Trans against Baum-Welch, on 30 features chosen by ReliefF.
defaults:
  - override /data: uci_har
  - override /model: wohmm

study: w_trans
model:
  projection:
    method: relieff
    components: 30
    warp: false
