# @package _global_
# permutation importance of each variable, on held-out data
defaults:
  - override /task: _importance
