# @package _global_
# the paper's network with other layers, nodes, epochs and batch sizes
defaults:
  - override /task: _sensitivity
  - override /trainer: paper
