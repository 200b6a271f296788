"""What hardware did to a snapshot: unused tones, bad antennas, noise, interference and timing."""
