"""Exact likelihoods, and fitting by them."""

from markovsir.inference.fitting import Fit, fit
from markovsir.inference.likelihood import Likelihood, loglik

__all__ = ["Fit", "Likelihood", "fit", "loglik"]
