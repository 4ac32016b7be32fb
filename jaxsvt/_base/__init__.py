"""What every layer uses: pytrees, safe arithmetic, LAPACK, checks, and matrices as factors."""
