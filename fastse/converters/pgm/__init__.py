"""power-grid-model datasets. Only their arrays are read, so the library is never imported."""
