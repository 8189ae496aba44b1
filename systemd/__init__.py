"""systemd units and example configs, shipped as package data."""
