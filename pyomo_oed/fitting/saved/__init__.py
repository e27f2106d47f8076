"""A fit in a file, which holds no model and from which the fit is rebuilt without a search.

`format` joins three parts: the `signature` by which the model is recognised, the `data` as they were read, and the
`estimate` with the options under which it was found.
"""
