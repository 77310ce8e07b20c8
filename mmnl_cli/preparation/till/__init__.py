"""The steps from till lines to a log, which `preparation.transactions` takes in this order.

- `till_lines` reads the lines, whose columns `till_columns` and `money` find. `orders` gives each line its
  order's details, and `line_kinds` marks the voids, fees and the like.
- `purchases` decides which lines are sales, and sums them up.
- `shelf_prices` finds each day's prices, and `regular_prices` those of the revenues table, with its margins.
- `shelves` finds what was on offer: from each item's sales and `shelf_life`, or from `availability`.
- `visits` adds the visits that bought nothing in a category.
"""
