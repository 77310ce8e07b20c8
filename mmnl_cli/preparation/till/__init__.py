"""The steps from till lines to a log, which `preparation.transactions` takes in this order.

- `till_lines` reads the lines, whose columns `till_columns`, `line_ids` and `money` find. `line_kinds` marks
  the voids, fees and the like, and `line_discounts` lowers the amounts.
- `purchases` decides which lines are sales, and sums them up.
- `paid_prices` finds what each line says of its price.
- `shelf_prices` finds each day's prices, and `regular_prices` those of the revenues table, with its margins.
- `shelves` finds what was on offer: from each item's sales, `shelf_life` and `absences`, or `availability`.
- `visits` adds the visits that bought nothing in a category.
"""
