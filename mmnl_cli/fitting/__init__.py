"""Fitting a model to a log. Start reading at `fit`.

- The flow: `settings` holds the flags, `fit` runs the steps, and `warm_start` takes over an earlier model.
- Each estimator is a function from a `Problem` to an `Estimate`, which `estimate` defines. They are in
  `auto`, `nuclear` and `logits`. `auto` draws on `variational` and `mcmc`, and a fit by category on
  `category_effects` and `category_factors`. `frozen_items` refits only the types of an earlier model.
- Beyond a plain logit, `auto` takes `two_steps`, `item_slopes`, `hidden_segments` (which `mixture_fit` fits)
  and `recency`.
- An estimator is a prior (`priors`) and a start (`spectral`). `solvers` see only a loss and its gradient.
  The statistical constants are in `tuning`.
- The result: `finishing` takes the last passes, as for `standard_errors`, and `conversion` makes the `Model`.
  `fit_report` describes it.
- The log is seen only through `likelihood`, and kept by one of the `stores`.
"""
