"""The only importer of mpi4py: the ensemble, its migration and its transposes."""
