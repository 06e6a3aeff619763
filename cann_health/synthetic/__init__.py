"""Synthetic data, drawn from a stated true model."""
