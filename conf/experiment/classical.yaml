# @package _global_
# static, trend and frailty models, with Fu's likelihood-ratio tests, AIC and BIC
defaults:
  - override /task: classical
  - override /data: synthetic_frailty
