"""Sample sizes."""

from pcjax._core.released import shown_names
from pcjax.planning._sample_size import SampleSize, sample_size

__all__ = ["SampleSize", "sample_size"]

__dir__ = shown_names(__name__)
