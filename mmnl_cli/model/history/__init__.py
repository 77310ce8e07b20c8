"""Features of what was bought before. `docs/history.md` defines them.

An `Accumulator` reads a log and gives a `Ledger`, which can carry on from that of an earlier fit. A `History`
indexes a ledger, to give the `DerivedValues` of any rows, and the `FinalState` that predictions use.
"""
