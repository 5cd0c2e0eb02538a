"""The algorithms. A chain and a problem go in, and a solution with its error bound comes out.

`problems` lists what can be asked, and `select` chooses who answers. Each folder is one family of solvers. None of
them knows a model, or what an epidemic is.
"""
