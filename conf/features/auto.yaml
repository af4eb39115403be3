# inertial, with windows that suit the labelled bouts of the training subjects.
bank: inertial
window_s: null
overlap: null
copies: 2
