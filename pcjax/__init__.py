"""Recurrent events that are seen only as counts at visits, and their relatives, on JAX.

Importing pcjax turns on JAX's 64-bit mode. The names listed in __init__.pyi load on first use.
"""

import os
import sys

import lazy_loader

from pcjax._core import installation as _installation  # noqa: F401  (notes the source as it is now)

__version__ = "0.5.0"

os.environ["JAX_ENABLE_X64"] = "1"  # for a JAX that is yet to load, here or in a child process
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
