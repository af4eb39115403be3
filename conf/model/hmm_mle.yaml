# A Gaussian HMM for each activity, trained by Baum-Welch.
states: 6
emission_scale: 0.1
emission:
  _target_: harhmm.emissions.Gaussian
  covariance: tied
  shrinkage: 0.0
