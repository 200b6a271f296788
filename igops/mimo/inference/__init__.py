"""The measurement update: a model and a snapshot, through the solver, to a posterior and its expected error."""
