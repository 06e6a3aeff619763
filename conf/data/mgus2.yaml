# 1,384 real patients followed to malignancy and death (needs the extra 'examples')
_target_: cann_health.cli.sources.mgus2
covariates: [female]  # also hgb, creat, mspike

to_counts: null  # midpoint or exact: fit counts made from the panel, as the papers do
breaks: null  # for those counts, the calendar years at which periods begin and end
ages: null  # for those counts, [youngest, oldest]
