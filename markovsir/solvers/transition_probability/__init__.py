"""The probability of going from one state to another in a given time, which a likelihood needs.

It is given as a logarithm that cannot underflow. The states that lie between the two are called their *bridge*.
"""
