"""Naming the cause of a failure: the usual faults of a simulator, each tested as an alternative hypothesis."""
