# @package model
# the keys of a fit to cross-sections, which docs/models.md explains
deviation: null  # chi_square (the default), relative or absolute
bounds: null  # keep each coefficient within this share of the start's, such as 0.3
penalty: null  # pull the log intensities toward the start's, such as 1e-4
constraints: null  # {mortality, order, mortality_rises_with_age, staying_likeliest}
