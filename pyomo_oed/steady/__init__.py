"""Square systems g(z, p) = 0: reading one from a Pyomo model, finding its roots, and differentiating them.

Throughout, z holds the unknowns and p the constants, which are the inputs u and then the parameters θ. Many points are
solved side by side, so both are arrays with a row for each point. The *nominal* constants are the model's own inputs
and parameters, and the *reference* is the root there. The *model's branch* is the branch of roots through it.

From the bottom up:

- `square`, `reading`, `structure`, `dependence` and `diagnosis` turn a model into a regular system, or refuse it.
- `linearisation`, `convergence` and `newton` are Newton's method, with its tolerances in `newton_rules`. `compiled` is
  the same in generated code, and `acceleration` decides when that takes over.
- `continuation` follows a branch, and `branch_ends` says why it ends. `step_continuity`, `branch_signs`, `branch_jumps`
  and `branch_checks` detect and mend jumps to another branch.
- `first_root` and `root_choice` find the reference, `root_sweep` the roots of a batch, and `roots` joins the two.
- `solver`, `sipopt` and `tracker` differentiate the roots.
"""
