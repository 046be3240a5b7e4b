"""Saved forms and their migrations. Its one public name is `pcjax.load`."""
