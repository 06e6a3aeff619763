# your repeated cross-sections: people by state, or surveys with a population
# docs/data.md explains each key.
defaults:
  - _calibration
  - _self_
_target_: cann_health.cli.sources.prevalence
path: ???
states: ???  # transitions, such as [healthy->disabled, healthy->dead, disabled->dead]
covariates: []
categories: []  # covariates that look like numbers and are labels
columns: null  # {our name: your header}
labels: null  # {column: {label: meaning}}, in every file; a meaning of null leaves the rows out
ages: null  # [youngest, oldest]
age_groups: null  # for survey records, the first age of each group
birthdays: census  # or spread

encoding: null
decimal: null
sheet: null

population:  # by single age, if path holds surveys
  path: null
  columns: null
  open_age: null  # true if the oldest age holds everyone older
  encoding: null
  decimal: null
  sheet: null

mortality:  # by single age; without it, net migration is zero
  path: null
  columns: null
  age_at: null  # death (the default), year_start or year_end
  encoding: null
  decimal: null
  sheet: null
