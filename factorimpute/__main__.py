"""``python -m factorimpute`` prints a fit of a simulated panel."""

from . import datasets, fimp

if __name__ == "__main__":
    data = datasets.simulate_panel(seed=0)
    print(fimp("y ~ treat | w1 + w2", data).summary())
    print(f"\nThe true overall effect is {data.attrs['att']:.2f}.")
