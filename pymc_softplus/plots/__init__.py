"""Drawing only: every number comes from `results`.

Read `style` first: its `Layer` lets several fits share some axes. Each other file draws one kind
of result.
"""
