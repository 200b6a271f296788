"""What is known of a user, and the operators and the prior that this gives."""
