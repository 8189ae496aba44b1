"""Sensor noise patterns: residuals, fingerprints and their comparison."""
