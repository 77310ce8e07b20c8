"""One assortment for all the types of a group, with a bound on how much better any other could do."""
