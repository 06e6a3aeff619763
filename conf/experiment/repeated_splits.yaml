# @package _global_
# 100 random splits and a forecast: which model is best, and how surely
defaults:
  - override /task: _repeated_splits
