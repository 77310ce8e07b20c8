"""Between an Estimate, which is in the kernel's terms, and a Model, which is in the user's.

The kernel sees standardised features and no purchase as one more option. A model has features in their own
units, and utilities measured from an *origin*: no purchase, or else the average item. The origin is kept in
the model's `state`, so that a warm start can undo the change.

Here a row's *parameters* are its factors and then its intercept: rank + 1 numbers.
"""
