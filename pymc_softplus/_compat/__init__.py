"""Every difference between the supported stacks, and every use of a dependency's private parts.

There is one file for each dependency, so that importing one loads no other. They can be read in
any order: ``arviz``, ``formulaic``, ``numba``, ``nutpie``, ``pymc`` and ``pytensor``. ``disk``
keeps machine code in PyTensor's folder, for ``numba`` and for the compiler.
"""
