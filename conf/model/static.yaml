# log-linear in age and the covariates, with no time trend
name: static
scale_by_dispersion: null
