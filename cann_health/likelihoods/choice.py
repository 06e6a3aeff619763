"""Which likelihood scores which kind of data."""
