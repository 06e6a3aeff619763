"""How well log intensities explain each kind of data."""
