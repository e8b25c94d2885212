"""A fit as one NetCDF file: arrays in groups, and all else as JSON in an attribute of the root.

Read in this order:

- ``files``: `save` and `load`, which deal with the disk and with files that cannot be read.
- ``contents``: what a file holds of a fit, and the fit that is restored from it.
- ``stored_table``: the fitted rows, with their levels and their index.
- ``migration``: what the earliest format said, in the terms of the later ones.
"""
