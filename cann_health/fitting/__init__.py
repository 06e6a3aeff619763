"""Newton fits, network training and the catalogue of named models."""
