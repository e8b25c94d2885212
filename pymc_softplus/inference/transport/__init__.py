"""A transport: coordinates in which the posterior is close to a standard normal.

NUTS takes few steps there. A transport is a chain of *layers*, each an exact change of variables
(Parno and Marzouk 2018). Only its efficiency rests on an approximation. Read in this order:

- `transported`: a density inside some layers. The folder `layers` holds their compiled code, and
  the other files choose their numbers.
- `at_mode`: the first layers, from the normal approximation at the mode. It uses any sparse
  structure that the target declares, in `arrangement`, `crossing`, `untying`, `shifts`,
  `smoothing`, `gains` and `noisy`.
- `probing`: a layer for many coordinates that are each nearly normal, which needs no draws.
- `learning`: further layers, from draws and their gradients alone. Its parts are `stretch`,
  `margins`, `ridges` and `centring`.
- `knots`: what the splines share.
"""
