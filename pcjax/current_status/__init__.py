"""Current status data: one examination per subject, which shows whether the onset has come."""

from pcjax._core.released import shown_names
from pcjax.current_status._behrens_fisher import BehrensFisherTest, behrens_fisher_test
from pcjax.current_status._npmle import OnsetDistribution, fit_current_status

__all__ = ["BehrensFisherTest", "OnsetDistribution", "behrens_fisher_test", "fit_current_status"]

__dir__ = shown_names(__name__)
