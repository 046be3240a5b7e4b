"""What a recurrent-event trial hands in: rates, subgroups, dropout analyses and responders."""

from pcjax._core.released import shown_names
from pcjax.trials._dropouts import ImputedRates, TippingPoint, impute_dropouts
from pcjax.trials._rate_table import EventRates
from pcjax.trials._rates import event_rates
from pcjax.trials._responders import Responders, responders
from pcjax.trials._subgroups import Subgroups, subgroups

__all__ = [
    "EventRates",
    "ImputedRates",
    "Responders",
    "Subgroups",
    "TippingPoint",
    "event_rates",
    "impute_dropouts",
    "responders",
    "subgroups",
]

__dir__ = shown_names(__name__)
