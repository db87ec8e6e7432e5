"""Least squares on a rank-deficient design: an intercept and two one-hot factors."""

import numpy as np
import pandas as pd

import pyomo_ginv as ginv

plots = pd.DataFrame(
    {
        "soil": ["clay", "clay", "loam", "loam", "loam", "sand", "sand", "clay"],
        "seed": ["early", "late", "early", "late", "late", "early", "late", "late"],
        "harvest": [4.1, 5.0, 6.2, 7.1, 6.9, 2.8, 4.0, 5.2],
    }
)
design = pd.get_dummies(plots[["soil", "seed"]]).assign(intercept=True)

# Each factor's columns add up to the intercept, so six columns have rank four.
inverse = ginv.sparse_inverse(design, objective="rows")
effects = pd.Series(inverse.solve(plots["harvest"]), index=design.columns)
fitted = design.to_numpy(dtype=float) @ effects.to_numpy()

print(inverse.to_frame().round(2), end="\n\n")
print(effects[effects != 0].round(2).to_string())
print(f"residual norm {np.linalg.norm(fitted - plots['harvest']):.4f}")
