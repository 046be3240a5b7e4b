"""What every result shares. Its public names are `pcjax.Estimates` and `pcjax.Results`."""
