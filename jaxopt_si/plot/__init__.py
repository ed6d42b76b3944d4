"""Pictures of results, with Matplotlib. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxopt_si.core.extras import require

require("matplotlib", "plot")

from jaxopt_si.plot.geometry import lp_newton_steps, partition  # noqa: E402
from jaxopt_si.plot.results import batch, fit_error, progress, response, slack  # noqa: E402

__all__ = ["batch", "fit_error", "lp_newton_steps", "partition", "progress", "response", "slack"]
