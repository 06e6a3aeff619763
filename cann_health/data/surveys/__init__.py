"""Readers for surveys in the files that their publishers release."""
