"""What is known of a user, and how it is learned."""

from igops.mimo.statistics.learned import KINDS, Statistics, learn

__all__ = ["KINDS", "Statistics", "learn"]
