"""How sure a model is: the variances of its parameters, and draws from its posterior."""
