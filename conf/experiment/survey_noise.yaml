# @package _global_
# what survey-sized noise does to life expectancy fitted from synthetic cross-sections
defaults:
  - override /task: _survey_noise
  - override /data: synthetic_prevalence
  - override /model: trend

model:
  start: sherris_wei_start
