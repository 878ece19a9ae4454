"""The CPU backends of gpufrac. Private: use them through `backend="cpu"` or `backend="numpy"`."""
