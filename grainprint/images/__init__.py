"""Known images: what survives scaling and compression."""
