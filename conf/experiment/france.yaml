# @package _global_
# fit the French care-allowance tables, and project the people in care twenty years on
# Give data.path, data.population.path and data.mortality.path.
defaults:
  - override /task: project
  - override /data: france
  - override /model: trend

model:
  terms: [age-80, (age-80)^2, year-2020, female, (age-80)*female, (year-2020)*female]
  # The default divides by the observed numbers, so the few over 95 with no allowance, an erratic figure, would rule.
  deviation: absolute
  constraints:
    mortality:
      - {age: [70, 80, 90], margin: 0.02}
    order:
      - healthy->dead < disabled->dead
    mortality_rises_with_age: true
