"""Components that stand for equations, written as those equations. Everything here acts on a copy of the model."""
