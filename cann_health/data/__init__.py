"""Readers and checks: from a user's file to counts, panels and prevalence."""
