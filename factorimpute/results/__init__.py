"""The results of a factor-imputation fit: a thin face on `inference.fitted.Fitted`."""

from .core import FactorImputationResults, register_model

__all__ = ["FactorImputationResults", "register_model"]
