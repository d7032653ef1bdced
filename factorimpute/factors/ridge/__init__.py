"""Ridge QLD: the QLD moments as a penalty, with no factor count."""
