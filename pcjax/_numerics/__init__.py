"""Arrays, linear algebra, distributions and random draws. Nothing here is public."""
