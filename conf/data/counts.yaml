# your events and exposure by transition and cell
# docs/data.md explains each key.
_target_: cann_health.cli.sources.counts
path: ???
states: null  # transitions, such as [healthy->disabled, healthy->dead]; by default those in the file
covariates: []
categories: []  # covariates that look like numbers and are labels
columns: null  # {our name: your header}
test: null  # a column of 0/1 or train/test
wide: null  # for one row per cell: [{from, to, events, exposure}, ...]

encoding: null
decimal: null
sheet: null
