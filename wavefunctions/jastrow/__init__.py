"""The Jastrow factor e^J. J is linear in all its coefficients, and has two parts.

`radial` is a sum of functions of one distance, electron–electron or electron–nucleus.
`collective` is a quadratic form in one-electron features: Gaussians on each atom, which give the
three-body term, and in a cell plane waves, which give the long-range term. `per_atom` adds entries
to that form which belong to particular atoms.
"""
