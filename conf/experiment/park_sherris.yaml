# @package _global_
# Park and Sherris's five-state fit and population projection, on synthetic cross-sections
defaults:
  - override /task: project
  - override /data: synthetic_prevalence
  - override /model: park

task:
  groups:
    in_care: [disabled, disabled_ill]
