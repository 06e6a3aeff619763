"""Splits, metrics, model comparison and diagnostics."""
