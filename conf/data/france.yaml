# your copies of the French care-allowance (DREES), population and mortality (INSEE) tables
# The layouts are those of the R package healthexpectancies; "disabled" is drawing the allowance, the APA.
defaults:
  - prevalence_three_state
  - _self_
covariates: [female]
columns: {female: sex, age: agebracket, state: setting}
labels:
  female: {female: 1, male: 0, F: 1, M: 0, all: null}
  state: {home: disabled, institution: disabled, total: null}
birthdays: spread
population:
  path: ???
  columns: {female: sex, age: age0101, population: popx}
  open_age: true
mortality:
  path: ???
  columns: {female: sex, probability: qx}
  age_at: year_end
