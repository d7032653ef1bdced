"""The members of a fit's results: a thin face on `inference.fitted.Fitted`."""
