"""One algorithm per file. Chains or arrays go in and arrays come out; no solver knows a model."""
