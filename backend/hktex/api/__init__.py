"""The public functions. Each turns its arguments into one options object, and hands that on."""

from hktex.api.fitting import fit, fit_model
from hktex.api.refitting import refit

__all__ = ["fit", "fit_model", "refit"]
