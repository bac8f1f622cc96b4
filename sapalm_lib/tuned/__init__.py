"""Back ends that run Algorithm 1 faster by using a problem's structure. A reader may skip them.

complete/, observed/, divergence/ and regression/ each hold a kernel's loop beside the Python that
lays out its arrays. factors/ is what the first three share, and simd/ their vector instructions.

Kernels allocate nothing. Where one adds ``0 * value`` to a total, it is so that an overflow becomes
a NaN, which the driver notices.
"""
