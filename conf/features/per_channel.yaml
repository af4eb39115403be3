# 18 features for each channel (Ponce et al.).
bank: per_channel
window_s: 5.0
overlap: 0.0
