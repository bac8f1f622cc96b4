"""What a fit returns.

result.py is the ``Result``, and trajectory.py its iterates and their scores. decoding.py turns
factors into cells. file_format.py, archive.py and labels.py are its file, and plots.py and
progress.py draw it, with the help of fonts.py.
"""
