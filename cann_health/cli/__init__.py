"""The command line. The only code that knows Hydra."""
