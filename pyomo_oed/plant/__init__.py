"""What the parameters are wanted for: the predictions of another model, the plant's, or the optimum of one.

predictions.py serves I- and G-optimality, rigs.py joins the predictions of several rigs, and targets.py reads a `Goal`.

The other modules serve `DecisionLoss`: programme.py reads the plant's optimisation model, optimum.py solves it,
decisions.py tells which variables the operator sets, and regular_optimum.py derives the loss from the KKT conditions.
sharing.py relates either model's parameters to the laboratory's.
"""
