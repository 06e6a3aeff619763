"""Intensity models, their input encoding, and saving and loading."""
