"""The proxy event study of Freyaldenhoven, Hansen and Shapiro (2019)."""
