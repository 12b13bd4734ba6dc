"""What the array API standard lacks, or leaves slow.

The modules here define each primitive with the standard alone. A file in ``libraries`` overrides
those that its library does better, and is the only code that names that library.
"""
