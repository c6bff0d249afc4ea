"""The steps from a picture to the outlines of the things on the table."""
