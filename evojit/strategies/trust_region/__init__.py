"""A local solve for the numbers, by a trust region on quadratic models of the objective and each constraint.

`solver` is the part that a kernel calls. It is built from `region`, `model` and `subproblem`, and
`warm_start` gives it trials that others have made. The linear algebra of one step is cubic in the number of
real and integer variables.
"""
