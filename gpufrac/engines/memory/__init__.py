"""The memory of a derivative in time: the kernels, their sums of exponentials, and the channels of a batch."""
