"""A factorization with the squared loss and every cell, or with few exceptions to that.

tile_loop.py is the kernel, and layout.py and tile_kernels.py lay out its arrays.

- Its read is in reads.py, snapshot.py and summaries.py. rounded.py makes it in float32.
- Its update is in tile_update.py and sweeps.py. relaxed_sweeps.py and nnls.py accelerate it.
- joint_update.py, span.py and fewer_rows.py serve a regularizer that ties a factor's tiles.
- ruled_tiles.py and gram_norm.py serve a rule or a schedule of the user's, and halves.py the
  virtual clock.
- corrections.py, offsets.py and corrected_layout.py add holes, weights and offsets.
"""
