"""`fimp` with nothing left for the data to decide.

A test that checks a number by hand must know which model it gets. `test_defaults.py` and the
manual's examples test the call as users type it.
"""

from functools import partial

import factorimpute

PLAIN = {
    "method": "qld",
    "missing": "drop",
    "control": "never",
    "effects": "twoway",
    "season": False,
    "cov_type": "robust",
}
fimp = partial(factorimpute.fimp, **PLAIN)
