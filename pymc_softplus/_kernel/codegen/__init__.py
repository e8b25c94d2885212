"""From expressions to machine code: one loop over rows, in vector instructions.

Read in this order:

- ``convention``: how a loop is called, and how its operands lie in memory
- ``builder``: lines of LLVM text
- ``elementary``: exp and log as arithmetic
- ``assembler``: one expression as instructions
- ``tables`` and ``zeros``: two ways to save work on counts
- ``llvm``: the loop around those instructions; ``frames`` has its opening for each platform
- ``native``: compiling that text, and calling the result
"""
