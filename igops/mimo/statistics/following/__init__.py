"""Users as paths, followed from one snapshot to the next. The tracker and learning on a wide band share this."""
