_target_: cann_health.cli.diagnostics.diagnostics
age: 85  # of the cohort whose survival is followed
