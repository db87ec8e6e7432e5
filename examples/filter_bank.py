"""Undoing 40 overlapping filters: what a little noise buys in zeros. Draws filter_bank.png.

The least 1-norm keeps about one bin of each band, so a smooth spectrum comes back as spikes.
"""

import matplotlib.pyplot as plt
import numpy as np

import pyomo_ginv as ginv

bins = np.linspace(0, 1, 513)
edges = np.expm1(np.linspace(0, 2.5, 42)) / np.expm1(2.5)
A = np.array([np.interp(bins, edges[k : k + 3], [0, 1, 0]) for k in range(40)])
spectrum = np.exp(-3 * bins)

noises, shares, errors = [], [], []
print("max_noise  noise  nonzeros  error")
for limit in (1, 1.0001, 1.001, 1.005, 1.02, 1.05, 1.1, 1.3, 1.6, None):
    inverse = ginv.sparse_inverse(A, max_noise=limit)
    miss = inverse.solve(A @ spectrum) - spectrum
    noises.append(inverse.noise)
    shares.append(inverse.nnz / inverse.H.size)
    errors.append(np.linalg.norm(miss) / np.linalg.norm(spectrum))
    print(f"{limit!s:>9} {noises[-1]:6.3f} {shares[-1]:9.1%} {errors[-1]:6.0%}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
panels = {"nonzeros, % of H": shares, "error in the spectrum, %": errors}
for ax, (label, values) in zip(axes, panels.items(), strict=True):
    extra = 100 * (np.array(noises[1:]) - 1)
    ax.semilogx(extra, 100 * np.array(values[1:]), "o-", label="max_noise")
    ax.semilogx(extra[-1], 100 * values[-1], "s", markersize=9, label="least 1-norm")
    ax.axhline(100 * values[0], color="grey", linestyle="--", label="pseudoinverse")
    ax.set(xlabel="noise above the pseudoinverse's, %", ylabel=label, ylim=(0, None))
axes[1].legend()

if __name__ == "__main__":
    figure.savefig("filter_bank.png")
    print("The picture is filter_bank.png.")
