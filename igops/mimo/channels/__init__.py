"""True channels, for simulation and scoring: paths, the built-in generator and NMSE."""
