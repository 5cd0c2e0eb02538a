"""Exact likelihoods, and fits and forecasts by them."""

from markovsir.inference.fits import Fit
from markovsir.inference.fitting import fit
from markovsir.inference.forecasting import forecast
from markovsir.inference.likelihood import Likelihood, loglik

__all__ = ["Fit", "Likelihood", "fit", "forecast", "loglik"]
