"""Every difference between the supported stacks, and every use of a dependency's private parts.

There is one file for each dependency, so that importing one loads no other.
"""
