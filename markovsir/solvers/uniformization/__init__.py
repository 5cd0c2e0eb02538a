"""A distribution advanced in time over a moving window of the states that hold mass, for any reaction network.

With Λ at least every exit rate in the window, P = I + Q/Λ is a transition matrix, and the distribution a time t later
is the mixture of p Pⁿ with Poisson(Λt) weights. Mass that is light, or that strays to a faster state, is dropped and
counted, so the bound is proven. This is the finite state projection of Munsky and Khammash (2006), on a set of states
that changes with every step.
"""
