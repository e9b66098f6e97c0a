"""What the main jobs would run on an H100: counts of kernels, launches, lanes and bytes.

XLA compiles for a GPU that is not there, which gives each loop's kernels. The same program then
runs on the CPU, which gives each loop's trips. Nothing here is a timing.
"""
