"""Channels of moving users, from pilots alone: predict, estimate, update."""
