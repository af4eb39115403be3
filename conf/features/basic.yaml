# 16 features for each sensor (Garcia-Ceja and Brena).
bank: basic
window_s: 4.0
overlap: 0.0
