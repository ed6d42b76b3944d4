"""The dual active-set method for QPs: lean on the Gram matrix, and careful on orthogonal directions."""
