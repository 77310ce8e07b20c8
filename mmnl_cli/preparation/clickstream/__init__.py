"""The steps from a stream of events to a log, which `preparation.events` takes in this order.

- `event_columns` finds the columns, and `event_tables` picks out the events that show or choose items.
- `event_reader` makes a row for each item of an event, with `item_lists` and `event_times`.
- `attribution` ties each click to the assortment that it chose from.
"""
