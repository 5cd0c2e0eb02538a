"""Chains whose rates or triggers depend on the time.

The distribution is advanced from each breakpoint to the next. After the last, the chain is homogeneous, and any other
solver finishes the job from there. If the rates never stop changing, it is advanced until the answer has settled on
all but a negligible part of the paths. So is a homogeneous chain whose states are too many to list.
"""
