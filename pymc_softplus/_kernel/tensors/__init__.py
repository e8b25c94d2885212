"""Expressions inside PyTensor's graphs, and those graphs on a tape.

Read in this order:

- the ops: ``base``, ``scalar`` (one expression), ``loop`` (several, over rows), ``products`` (with
  design matrices), ``determinant``, ``recurrence`` and ``host`` (a call of NumPy)
- their forms for PyTensor's back ends: ``c_form``, ``numba_form`` and ``jax_form``
- putting a function into a graph: ``applying``, and ``lifting``, which draws its links in
- rewriting a graph: ``rewrites``, which lists the passes, and ``fusion``
- running a whole graph without a back end: ``program`` and ``lowering``, or else
  ``whole_graph``
"""
