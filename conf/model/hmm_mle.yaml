# A Gaussian HMM for each activity, trained by Baum-Welch.
states: 6
emission_scale: 0.2
emission:
  _target_: harhmm.emissions.Gaussian
  covariance: full
  shrinkage: 0.8
