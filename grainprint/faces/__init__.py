"""Faces: finding, describing and comparing them."""
