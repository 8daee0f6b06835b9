"""`nearest` and `rescale` for rows and columns: from the user's terms to a network, and back."""
