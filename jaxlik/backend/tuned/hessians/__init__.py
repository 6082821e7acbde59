"""Hessians that follow the structure of a traced log-likelihood.

Forward over reverse repeats the whole computation for each parameter. But each row of most
likelihoods depends on a few parameters only, or on all of them through a linear predictor. Then:

1. `graph` splits the program into a part on the parameters alone, and a part on the rows.
2. `pushing` goes back through the rows' elementwise operations, and collects second derivatives.
3. `jacobians` says how the inputs of those operations depend on the parameters.
4. `assembly` sums over the rows, and applies the chain rule for the first part.

`choice` takes this way where its `cost` is lower, and forward over reverse elsewhere. Either way,
`storing` keeps the compiler from repeating shared work.
"""

from jaxlik.backend.tuned.hessians.choice import CheapestDerivatives

__all__ = ["CheapestDerivatives"]
