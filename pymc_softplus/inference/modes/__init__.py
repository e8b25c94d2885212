"""Find where the posterior lies, and a normal approximation there. Read in this order.

- `quadratic`: the approximation, for dense coordinates and large groups beside them.
- `curvature`, `climbing`: measure its curvature, and climb to a maximum.
- `hyper`, `ascent`: the scales of smooths and groups, and the climb to their marginal mode.
- `noise`, `stand_ins`: other scales that have no joint mode, and how one is recognised.
- `outer`: all those scales together, as a Markov chain needs.
- `rivals`: other modes, and whether the draws miss one.
- `propriety`: refusals and cautions for posteriors that flat priors leave improper.
- `search`: the whole search, during which the default priors and the links adapt.
"""
