"""The gradient of a fixed mesh's run in a whole field of its data, by the discrete adjoint.

``gradient.py`` leads through the steps. Throughout, the *load* on a quantity q is the derivative
∂J/∂q of the user's functional J, and to *pull back* a load is to apply a transposed derivative.
"""
