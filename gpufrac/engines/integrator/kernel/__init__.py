"""The kernel driver: whole solves of ordinary equations, modes and lines, on a CPU or a GPU.

The files in `lane/` are the kernel itself: plain Python for one case, in the subset of `gpufrac.translator`. The others
run on the host. They decide what the kernel can solve, lay a batch out for it, and launch it.
"""
