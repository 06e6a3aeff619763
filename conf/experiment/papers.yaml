# @package _global_
# the papers' printed expectancies, probabilities and bands beside ours
defaults:
  - override /task: _papers
