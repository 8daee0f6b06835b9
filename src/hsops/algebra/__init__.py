"""The representations of an operator, called forms, and the algebra on them.

``_form`` defines the interface. ``_stored`` has the forms that hold numbers, and ``_compound``
those that hold other forms. ``_rules`` decides which form a sum or a product takes. The remaining
modules compute the matrix, the norms and the leading singular values of any form.

``_multipliers`` has the arithmetic of the part of an operator that is not compact. ``_block`` has
the form of a matrix of operators, and ``_summands`` cuts any operator between products into blocks.

Any form applies to real and to complex arrays. `Form.is_complex` says whether it is complex itself,
and ``_scalars`` has the arithmetic on single numbers that serves both cases.
``_kronecker`` has the form of a tensor product, ``_kronecker_svd`` its singular triplets, and
``_separable_sums`` handles sums of tensor products.
"""
