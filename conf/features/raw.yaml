# The samples themselves, for a network of your own.
bank: raw
window_s: 2.56
overlap: 0.5
