# @package _global_
# learning curves with and without transfer, between transitions and from model.start
defaults:
  - override /task: _transfer
