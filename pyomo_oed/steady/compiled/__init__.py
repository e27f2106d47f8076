"""Newton's method in generated code, with a row of the batch in each vector lane.

`equations` turns a model into tapes, with and without a `presolve`. `elimination` does so for the sparse LU
factorisation, with the pivots that suit one point. `linear_kernel` solves with those factors and guards each solution,
`newton_kernel` iterates, and `system` binds the two to one model.

The iterates are those of the NumPy form in `steady.newton`, but for rounding. That form keeps what is rare: a row whose
guard fails, or that needs a further test of convergence, is handed back to it for one step.
"""
