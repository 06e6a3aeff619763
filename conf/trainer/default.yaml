# small networks, averaged and stopped early on validation data
recipe: default
