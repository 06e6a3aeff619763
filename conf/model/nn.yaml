# network of all variables
name: nn
