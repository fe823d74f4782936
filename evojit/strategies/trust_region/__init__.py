"""A trust-region method for the real and integer variables, which needs no derivatives.

A *solve* is one run of the method from one point, with the categories fixed. It fits quadratic models of the
objective and of each constraint to the points nearby, and steps to the models' optimum within an ellipsoid.
The linear algebra of one step is cubic in the number of real and integer variables.

- `box` defines the vector of *numbers* on which a solve works, and the *width*, which is its unit of length.
- `solver` is what callers use: it begins a solve, asks it for a point, and tells it the outputs.
- `region` holds the ellipsoid and its points, and plans each step.
- `model` fits the quadratic models, and `subproblem` finds the best step on them.
- `warm_start` gives a new solve the trials that were made nearby before it began.
- `edges` holds the planes that keep the steps within the rule of `allowed=`.

In the shapes of arrays, n counts the numbers and m the constraints.
"""
