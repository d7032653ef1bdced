"""The Panel that estimators compute on: blocks of units, and sums over them."""
