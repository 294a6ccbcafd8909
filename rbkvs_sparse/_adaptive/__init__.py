"""The default method, as layers that each take the one below as a function.

=============  ==========================================================================
`fully`        Goes on past the default tolerance, where that would hide part of the fit
`constrained`  Equality constraints, as a sequence of problems without them
`bounded`      Bounds, as a sequence of problems without them
`afresh`       A second try by a dense factor, if the first has ended badly
`nearest`      From any minimiser to the one nearest the start
`minimise`     Some minimiser, by rounds of preconditioned LSQR
=============  ==========================================================================

`minimise` asks `choose` for a preconditioner, and `certify` whether an iterate meets the `goal`.
`solve` runs a stack of layers, and pauses it between passes.
"""
