"""From the bytes of any format to a `Table`."""
