"""What a table seems to hold, and the evidence for it."""
