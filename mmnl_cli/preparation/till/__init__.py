"""The steps from till lines to a log, which `preparation.transactions` takes in this order.

- `till_lines` reads the lines, whose columns `till_columns` and `money` find.
- `purchases` decides which lines are sales, and sums them up.
- `regular_prices` finds the prices and margins of the revenues table.
- `shelves` finds what was on offer: from the sales and each item's `shelf_life`, or from `availability`.
- `visits` adds the visits that bought nothing in a category.
"""
