# @package _global_
# residuals, correlations, proportional hazards, survival and interactions
defaults:
  - override /task: _diagnostics
