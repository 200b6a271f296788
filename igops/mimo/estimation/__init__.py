"""One snapshot and statistics in; channels and their expected error out."""
