"""From outlines in a picture to the objects on the table, and their memory. It does no I/O."""
