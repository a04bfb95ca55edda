"""Intervals, tests and regions for the coefficients that follow any estimate of tau2."""
