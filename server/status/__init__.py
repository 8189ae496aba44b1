"""The matcher's read-only side over HTTP: status page, health route and metrics."""
