"""What is around the arm and in its hand: boxes, contacts and the held object."""
