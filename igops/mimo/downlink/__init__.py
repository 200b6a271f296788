"""Precoders, and their scores."""
