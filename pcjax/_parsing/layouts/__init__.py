"""From a table to subjects, and their visits, events or gaps."""
