# the trend model plus a latent factor of calendar time
name: frailty
process: null  # random_walk (the default) or ar1
breaks: null  # the years that start the periods; by default each distinct year
method: null  # laplace (the default) or monte_carlo
paths: null  # for monte_carlo
base: null  # a model to carry the factor, such as cmet, {name: cmet, epochs: 50} or a saved model's folder
scale_by_dispersion: null
