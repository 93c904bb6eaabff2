"""A smooth loss with any one prox, solved from the host on the columns that the face uses.

A program holds a factorization for each padded size of a face, and is slow to compile. Here at most the model's own
functions are compiled, and LAPACK is called at the exact size.
"""
