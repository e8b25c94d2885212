"""Text and tables in, checked columns out.

For a formula, read in this order:

- ``parser``: text becomes a `Formula`. It uses ``names`` for odd column names, ``algebra`` to see
  what the operators would do, and ``foreign`` to recognise other packages' spellings.
- ``features``: a value computed from columns, by the functions in ``transforms``.
- ``factors``: a feature as part of a linear term, with its ``levels``.

For a table, start with ``table``, which selects and cleans columns. ``headers``, ``text``,
``spellings`` and ``totals`` each recognise one way in which a file was misread or mistyped, and say
how to mend it.

For time, ``grid`` turns times into steps, ``timeline`` places rows in their series, and ``lags``
makes columns of earlier values.

``limits`` has the largest sizes that are accepted, and ``weights`` serves frequency weights.
"""
