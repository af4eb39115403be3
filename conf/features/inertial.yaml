# Time and frequency features of motion, jerk and their magnitudes (San-Segundo et al.).
bank: inertial
window_s: 2.56
overlap: 0.5
# Training also sees copies of each recording, with the device turned and the pace changed.
copies: 2
