# log-linear in age, the covariates and the year
name: trend
scale_by_dispersion: null
