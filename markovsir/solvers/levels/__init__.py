"""Sweeps over the states that hold mass, for any reaction network without cycles.

Some weighted total of the counts, the *level*, rises with every reaction. So the levels can be visited in turn, and
only the last few need to be kept. A level is held as rows of states, each trimmed at both ends. No state is listed.
"""
