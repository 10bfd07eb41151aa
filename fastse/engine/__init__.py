"""From a network and its meters to an estimate and its covariances. Not a public interface.

The stages are `Plan`, `Setup`, `Solver` and `Solution`. `fastse_kernels.equations` defines variables, sites
and rows, and `fastse_kernels.tableau` folded and kept rows.
"""
