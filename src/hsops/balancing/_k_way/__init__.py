"""`nearest` and `rescale` for any margins of a K-way array. With three or more, it is no flow."""
