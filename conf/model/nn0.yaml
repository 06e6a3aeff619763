# network of age and year
name: nn0
