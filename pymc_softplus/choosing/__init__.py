"""Which link the data prefer for one parameter.

Read `contest` first: it holds the steps towards a verdict. `rivals` fits one model under the three
links, and `challengers` chooses the models with curves or products that a verdict must survive.
`front` turns the outcome into a `LinkChoice`.
"""
