# synthetic cross-sections from a published model, without noise (not real data)
defaults:
  - _calibration
  - _self_
_target_: cann_health.synthetic.cross_sections.published_cross_sections
truth: park_trend
ages: [60, 99]  # the youngest and the oldest
years: [1998, 2018]  # the first and the last
