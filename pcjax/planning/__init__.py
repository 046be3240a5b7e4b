"""Sample sizes."""

from pcjax.planning._sample_size import SampleSize, sample_size

__all__ = ["SampleSize", "sample_size"]
