"""What the operator of a cell configures: the array, subcarriers, pilots, sounding signals and the uplink."""
