# your events and exposure by transition and cell
_target_: cann_health.cli.sources.counts
path: ???
states: null
covariates: []
columns: null
test: null
