"""Finds somebody who reaches in, from the outlines of what has changed in a picture."""
